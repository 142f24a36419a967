name: fedavg
fraction_train: 1.0  # the share of nodes sampled in each round
