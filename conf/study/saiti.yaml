# @package _global_
# Repeats the comparisons of Saiti 2024. The thesis tests on single windows that overlap its training windows, and we on
# the last fifth of each record, so the figures are not closely comparable even on its four patients of D1NAMO. They are
# recognised by the number and mean of their readings.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_saiti
  - override /preset: quick

study:
  models: [saiti_arx, saiti_svr, saiti_linear, saiti_bagging, saiti_boosting]
  federated: true  # adds the central meta-models
  seeds: 1
  validation_windows: 600
