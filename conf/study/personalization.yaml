# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_personalization
  - override /preset: quick

study:
  days: [1, 3, 7, 14]  # 0 days and all days are always added
  folds: 4
  seeds: 1
  validation_windows: 600
