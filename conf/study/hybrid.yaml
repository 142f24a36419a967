# @package _global_
# Compares the physiological model, networks and their hybrids, after Amutha et al., for patients who log insulin.
#
# For each patient, a genetic algorithm then searches for a blend of physiology and one network. The shortest horizon
# always has the lowest error, so we search for the longest one whose validation RMSE stays within a tolerance. Among
# blends that reach the same minute, it takes the highest value of the paper's fitness, 1 / (1 + RMSE) + λP. Here P is 1
# / (1 + the root mean square distance between the blend and physiology).
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_hybrid
  - override /preset: quick

study:
  models: [physiology, lstm, gru, tcn, hybrid_lstm, hybrid_gru, hybrid_tcn]
  federated: true
  black_box: lstm  # the network in the blend
  search:
    tolerance_mg_dl: 25.0  # the highest validation RMSE up to the horizon
    physiology_weight: 0.1  # λ in the fitness
    population: 40  # the candidates of a generation
    generations: 40  # how many generations are bred
  seeds: 1
  validation_windows: 600
