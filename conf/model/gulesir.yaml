defaults:
  - common/network@_here_
  - _self_

name: gulesir
learning_rate: 0.03
tune_learning_rate: 0.005
