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
clip_norm: null  # the greatest length of one update; with privacy=dp, null chooses it from the noise
