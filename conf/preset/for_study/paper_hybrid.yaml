# @package _global_
sweeps: 5000
study:
  seeds: 3
  validation_windows: null
