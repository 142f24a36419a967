# The mean of the patients' changes (McMahan et al. 2017). Every patient weighs alike, unlike in the paper.
name: fedavg
fraction_train: 1.0  # the fraction of sites sampled in each round
