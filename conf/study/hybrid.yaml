# @package _global_
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_hybrid
  - override /preset: quick

study:
  models: [physiology, lstm, gru, tcn, hybrid_lstm, hybrid_gru, hybrid_tcn]
  federated: true
  black_box: lstm
  search:
    tolerance_mg_dl: 25.0
    physiology_weight: 0.1
    population: 40
    generations: 40
  seeds: 1
  validation_windows: 600
