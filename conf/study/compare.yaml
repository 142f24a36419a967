# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_compare
  - override /preset: quick

study:
  models: [arx, mlp, lstm]
  federated: true
  seeds: 1
  validation_windows: 600
