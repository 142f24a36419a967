"""The first ensemble of Tena et al. 2021: the mean of the networks of Mirshekarian, Meijner and Sun."""

from glucofed.models.ensembles.stacking import Average


class Mms(Average):
    name = "mms"
