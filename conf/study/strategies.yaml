# @package _global_
defaults:
  - /studies
  - _self_
  - override /preset: quick

study:
  strategies: [fedavg, fedavgm, fedprox, fedadam, scaffold, ditto, fedper]
  seeds: 1
  validation_windows: 600
