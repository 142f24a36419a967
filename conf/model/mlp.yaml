# The default model: a few small perceptrons, whose forecasts are averaged.
defaults:
  - common/encoder@_here_
  - _self_

name: mlp
networks: 3  # the perceptrons; each has its own batch
hidden_size: 128  # the units of each of the two hidden layers
