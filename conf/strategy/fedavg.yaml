name: fedavg
fraction_train: 1.0  # the fraction of sites sampled in each round
