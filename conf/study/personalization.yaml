# @package _global_
# Compares the variants of model by a patient's days of data. The local one trains on the patient's data alone, the
# pooled one on data gathered in one place, and the global one by federation. The personal one is the global one,
# adapted. With 0 days, persistence stands in for the local model and the own ARX.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_personalization
  - override /preset: quick

study:
  days: [1, 3, 7, 14]  # the patient's days of data; 0 days and all days are always added
  folds: 4  # the groups of patients, each of which is new to models that the others train
  seeds: 1
  validation_windows: 600
