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

# Training budgets, which the models' files refer to and a preset may change
alone_steps: 1000  # batches, when a network trains without a federation
epochs: null  # with a number, a published network trains alone or fine-tunes by epochs, and stops early
patience: 10  # epochs without a gain on validation data
max_windows: 1500  # the most windows of one patient that an SVR or a forest is fitted to
sweeps: 2000  # how often the sampler updates each parameter of a physiological model

max_train_nodes: 64  # the most sites that train in one round; null is no limit
clip_norm: null  # the largest L2 norm of one update; with privacy=dp, null chooses it from the noise
