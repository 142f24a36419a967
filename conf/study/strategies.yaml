# @package _global_
# Compares strategies for the network in model: the global model of each, its own personal models, and those after
# fine-tuning.
defaults:
  - /studies
  - _self_
  - override /preset: quick

study:
  strategies: [fedavg, fedavgm, fedprox, fedadam, scaffold, ditto, fedper]  # the others are tested against the first
  seeds: 1
  validation_windows: 600
