# @package _global_
# The thesis does not say how long it trains.
study:
  seeds: 3
  validation_windows: null
