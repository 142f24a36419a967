name: fedprox
fraction_train: 1.0
proximal_mu: 0.01
