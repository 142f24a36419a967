# @package _global_
# Leave one subject out: each patient or site in turn is forecast by the model and the arx that the others trained, with
# and without fine-tuning.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_loso
  - override /preset: quick

study:
  leave_out: null  # patient or site; null is site with sites=site, and else patient
  seeds: 1
  validation_windows: 600
