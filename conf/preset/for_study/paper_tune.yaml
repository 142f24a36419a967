# @package _global_
study:
  trials: 108
  validation_windows: null
