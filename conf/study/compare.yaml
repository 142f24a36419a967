# @package _global_
# Compares any models. The other studies share these settings.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_compare
  - override /preset: quick

study:
  models: [arx, mlp, lstm]  # the models to compare; change one as models.NAME.SETTING=VALUE
  federated: true  # false lets each patient train alone
  seeds: 1  # repeats, with seeds that count up from seed; their figures are averaged
  validation_windows: 600  # evenly spaced windows of each validation part, or null for all; tests use all
