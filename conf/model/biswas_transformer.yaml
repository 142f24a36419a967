defaults:
  - common/network@_here_
  - _self_

name: biswas_transformer
hidden_size: 16  # for each of the two attention heads
dense_size: 64
patch_steps: 5
learning_rate: 0.005
tune_learning_rate: 0.001
