# The feed-forward network of Floriš 2022.
defaults:
  - common/network@_here_
  - common/floris_widths@_here_
  - _self_

name: floris_ffnn
hidden_size: 48  # the units of the first hidden layer
second_size: 8  # the units of the second, or 0 for none
dropout: 0.0  # the share of units dropped in training
