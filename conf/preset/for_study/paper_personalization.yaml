# @package _global_
study:
  folds: 10
  seeds: 3
  validation_windows: null
