# @package _global_
# Repeats the comparisons of Biswas 2024, who used other data. As in the thesis, errors are taken over all points up to
# the horizon, so they are not comparable with those of other studies.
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
