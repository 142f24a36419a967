format: 1
data: run/synthetic-cohort
sites: null
timeout_s: 3600
device: cpu
tensorboard: null
mlflow: null
timezone: null
date_order: null
units: null
columns: {}
synthetic:
  patients: null
  days: 14
ray:
  address: null
  workers: 1
out: study
overwrite: false
seed: 0
start: random
warm_rate_share: 0.12
patience_rounds: null
global_head: false
head_steps: 8
evaluate:
  staying_out: true
  dose_response: true
alone_steps: 400
epochs: null
patience: 10
max_windows: 1000
sweeps: 2000
max_train_nodes: 64
clip_norm: auto
model:
  name: mlp
  networks: 3
  hidden_size: 128
  input_dropout: 0.05
  monotone: true
  loss: mse
  optimizer: adamw
  batch_size: 128
  momentum: 0.9
  weight_decay: 0.2
  learning_rate: 0.006
  local_steps: 8
  tune_learning_rate: 0.0015
  tune_steps: 50
  tune_full_days: 0
  tune_share: 0.7
  tune_ridge: 400.0
  alone_steps: 400
baseline:
  name: arx
  ridge: 10.0
  tune_ridges:
  - 30.0
  - 300.0
  - 3000.0
  - 30000.0
strategy:
  name: fedavgm
  fraction_train: 1.0
  server_learning_rate: 1.0
  server_momentum: 0.6
privacy:
  mode: none
rounds: 12
local_steps: 8
tune_steps: 50
server_momentum: 0.6
study:
  models:
  - arx
  federated: false
  seeds: 1
  validation_windows: 600
models:
  arx:
    name: arx
    ridge: 100
    tune_ridges:
    - 30.0
    - 300.0
    - 3000.0
    - 30000.0
