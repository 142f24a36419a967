# @package _global_
sweeps: 5000
study:
  validation_windows: null
