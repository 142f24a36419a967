# An LSTM. It follows Tena et al. 2021, and has 206 parameters with a single output, as in the paper.
defaults:
  - common/network@_here_
  - _self_

name: mirshekarian
learning_rate: 0.03
tune_learning_rate: 0.005
