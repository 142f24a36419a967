name: fedavgm
fraction_train: 1.0
server_learning_rate: 1.0
server_momentum: ${server_momentum}
