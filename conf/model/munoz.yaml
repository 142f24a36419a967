# An LSTM with ReLU activation for each kind of input. It follows Tena et al. 2021, and has 2,075 parameters with a
# single output, as in the paper. We use its second head, which sees no glucose, only in training.
defaults:
  - common/network@_here_
  - _self_

name: munoz
learning_rate: 0.03
tune_learning_rate: 0.005
