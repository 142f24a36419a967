# @package _global_
# Leave one subject out: each patient in turn is forecast by the model and the arx that the others trained, with and
# without fine-tuning.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_loso
  - override /preset: quick

study:
  seeds: 1
  validation_windows: 600
