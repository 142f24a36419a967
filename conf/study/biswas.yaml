# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_biswas
  - override /preset: quick

study:
  models: [biswas, biswas_forest, biswas_mlp, biswas_transformer]
  federated: true
  seeds: 1
  validation_windows: 600
