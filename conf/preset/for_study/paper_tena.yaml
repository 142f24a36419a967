# @package _global_
# 100 epochs with a patience of 10. Ten seeds take the place of ten shuffled folds, which would leak.
study:
  seeds: 10
  validation_windows: null
