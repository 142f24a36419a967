# An autoregressive model with exogenous inputs: one ridge regression for each horizon.
name: arx
ridge: 10.0  # the penalty on the coefficients
tune_ridges: [30.0, 300.0, 3000.0, 30000.0]  # strengths of the pull to the global fit; validation picks one
