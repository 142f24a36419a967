# @package _global_
# Repeats the comparisons of Floriš 2022. As in the thesis, the test part is the last 10% of the record. The thesis
# scores only quiet windows, with no meal, dose or exercise before the target. Nobody knows that in advance, so we also
# score all windows. Ours start from real readings, and the thesis's from 15-minute means.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_floris
  - override /preset: quick

study:
  models: [floris_ffnn, floris_lstm, floris_svr]
  federated: false
  trials: 18  # the combinations of settings to try for each model
  spaces:  # the values to try for each model's settings
    floris_ffnn:
      hidden_size: [24, 32, 40, 48, 56, 64]
      second_size: [0, 8, 24, 40]
      dropout: [0.0, 0.05, 0.1, 0.15]
      learning_rate: [0.01, 0.003, 0.001]
    floris_lstm:
      hidden_size: [16, 24, 32, 40, 48, 56]
      dropout: [0.0, 0.05, 0.1, 0.15]
      learning_rate: [0.01, 0.003, 0.001]
    floris_svr:
      c: {low: 0.5, high: 30.0, log: true}
      epsilon: {low: 0.05, high: 0.6}
      gamma: {low: 0.002, high: 0.1, log: true}
  seeds: 3
  validation_windows: null
