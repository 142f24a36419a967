# A two-layer Transformer encoder on the unsmoothed history. It stands in for Gluformer, the baseline of Biswas 2024.
defaults:
  - common/network@_here_
  - _self_

name: biswas_transformer
hidden_size: 16  # the units of each of the two attention heads
dense_size: 64  # the units of its dense layers
patch_steps: 5  # the readings in one step of a sequence; the thesis has 1, which is several times slower
learning_rate: 0.005
tune_learning_rate: 0.001
