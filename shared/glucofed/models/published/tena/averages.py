"""The ensembles of Tena et al. 2021."""

from glucofed.models.ensembles.stacking import Average


class Mms(Average):
    """The first ensemble of Tena et al. 2021: the mean of the networks of Mirshekarian, Meijner and Sun."""

    name = "mms"


class Mmsz(Average):
    """The second ensemble of Tena et al. 2021: the first, and Zhu's network."""

    name = "mmsz"
