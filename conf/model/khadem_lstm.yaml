# The recurrent learner of khadem.
defaults:
  - common/network@_here_
  - _self_

name: khadem_lstm
learning_rate: 0.003
tune_learning_rate: 0.0005
