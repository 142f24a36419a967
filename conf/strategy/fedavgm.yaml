# fedavg with momentum at the coordinator (Hsu et al. 2019).
name: fedavgm
fraction_train: 1.0
server_learning_rate: 1.0  # the factor on the coordinator's step
server_momentum: ${server_momentum}
