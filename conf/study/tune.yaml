# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_tune
  - override /preset: quick

study:
  federated: true
  trials: 18
  space: {}  # by setting, a list or {low, high, log}; empty searches around the given values
  seeds: 1
  validation_windows: 600
