# @package _global_
# 70 epochs with a patience of 2, and 8 runs of Hyperband, each of which tries 17 settings here.
epochs: 70
patience: 2
study:
  trials: 136
