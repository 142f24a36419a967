"""The second ensemble of Tena et al. 2021: the first, and Zhu's network."""

from glucofed.models.ensembles.stacking import Average


class Mmsz(Average):
    name = "mmsz"
