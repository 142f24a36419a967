# Like fedadam, with Yogi's rule for the squares (Reddi et al. 2021).
name: fedyogi
fraction_train: 1.0
eta: 0.01
beta_1: 0.7
beta_2: 0.99
tau: 0.001
