# @package _global_
# Searches the settings of model. Name a setting without its prefix, as in study.space.members.lstm.hidden_size. Without
# a space, sizes range from half to twice their value, and rates and penalties from a quarter to four times.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_tune
  - override /preset: quick

study:
  federated: true
  trials: 18  # the combinations of settings to try
  space: {}  # by setting, a list or {low, high, log}; empty searches around the given values
  seeds: 1
  validation_windows: 600
