# An LSTM that gives a Gaussian distribution. It follows Tena et al. 2021, and has 154 parameters with a single output,
# as in the paper. Its loss is the likelihood, and it refuses another. We let its standard deviation shape the
# prediction interval.
defaults:
  - common/network@_here_
  - _self_

name: meijner
learning_rate: 0.03
tune_learning_rate: 0.005
