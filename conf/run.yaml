# What a simulation and a deployment have in common.
defaults:
  - _self_
  - model: mlp
  - model@baseline: arx
  - strategy: fedavgm
  - privacy: none
  - preset: standard
  - optional preset/for_model: ${preset}_${model}

out: null
overwrite: false
seed: 0
max_train_nodes: 64  # the most that train in one round; null is no limit
clip_norm: null  # the greatest length of one update; with privacy=dp, null chooses it from the noise
