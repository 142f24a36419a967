# What a simulation and a deployment have in common.
defaults:
  - _self_
  - model: ensemble
  - model@baseline: arx
  - strategy: fedavgm
  - privacy: none
  - preset: standard

out: null
overwrite: false
seed: 0
