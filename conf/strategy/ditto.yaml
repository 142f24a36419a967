# Each patient also trains personal weights (Li et al. 2021), which doubles the training.
name: ditto
fraction_train: 1.0
proximal_mu: 0.1  # how strongly the personal weights are pulled towards the global ones
