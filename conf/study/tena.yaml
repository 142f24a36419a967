# @package _global_
# Repeats the comparisons of Tena et al. 2021, who used OhioT1DM. Their networks see 25 five-minute steps of glucose,
# basal, boluses and carbs, and forecast between 40 and 400 mg/dL. The comparison favours the own ARX, which also sees
# the time of day and five hours of doses. The paper trains a network for each horizon, and ours have an output for
# every 15 minutes.
defaults:
  - /studies
  - _self_
  - optional /preset/for_study: ${preset}_tena
  - override /preset: quick

study:
  models: [mirshekarian, meijner, gulesir, sun, idriss, aiello, zhu, mayo, munoz, khadem, mms, mmsz, top_k]
  federated: true
  seeds: 1
  validation_windows: 600
