# @package _global_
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
