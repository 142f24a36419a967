# An LSTM, followed by a bidirectional one. It follows Tena et al. 2021, and has 1,053 parameters with a single output,
# as in the paper.
defaults:
  - common/network@_here_
  - _self_

name: sun
learning_rate: 0.03
tune_learning_rate: 0.005
