# A baseline of Biswas 2024: one hidden layer on the smoothed history.
defaults:
  - common/network@_here_
  - _self_

name: biswas_mlp
hidden_size: 64  # the units of that layer
learning_rate: 0.005
tune_learning_rate: 0.001
