"""The models that Tena et al. 2021 compare, and their two ensembles."""
