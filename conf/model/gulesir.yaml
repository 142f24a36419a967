defaults:
  - common/network@_here_
  - _self_

name: gulesir
tune_learning_rate: 0.005
