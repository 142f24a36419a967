# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_loso
  - override /preset: quick

study:
  seeds: 1
  validation_windows: 600
