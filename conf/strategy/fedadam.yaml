# An adaptive step for each weight at the coordinator (Reddi et al. 2021).
name: fedadam
fraction_train: 1.0
eta: 0.02  # the coordinator's learning rate
beta_1: 0.7  # the decay of the running mean of the changes
beta_2: 0.99  # the decay of the running mean of their squares
tau: 0.001  # added to the divisor, so that a higher value adapts less
