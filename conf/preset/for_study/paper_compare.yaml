# @package _global_
study:
  seeds: 3
  validation_windows: null
