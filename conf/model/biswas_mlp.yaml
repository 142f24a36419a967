defaults:
  - common/network@_here_
  - _self_

name: biswas_mlp
hidden_size: 64
learning_rate: 0.005
tune_learning_rate: 0.001
