# A convolutional network. It follows Tena et al. 2021, and has 181 parameters with a single output, as in the paper.
# Our pooling layer drops the oldest step.
defaults:
  - common/network@_here_
  - _self_

name: gulesir
tune_learning_rate: 0.005
