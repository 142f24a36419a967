# @package _global_
# The thesis states no budget.
study:
  seeds: 3
  validation_windows: null
