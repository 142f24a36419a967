# The dense learner of khadem, which sees only the last step.
defaults:
  - common/network@_here_
  - _self_

name: khadem_dense
learning_rate: 0.03
tune_learning_rate: 0.005
