# @package _global_
study:
  validation_windows: null
