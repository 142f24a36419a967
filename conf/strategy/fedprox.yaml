# A penalty keeps each patient near the global weights (Li et al. 2020).
name: fedprox
fraction_train: 1.0
proximal_mu: 0.01  # the strength of that penalty
