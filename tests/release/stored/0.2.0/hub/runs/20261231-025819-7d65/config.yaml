format: 1
min_sites: 2
wait_s: 60
timeout_s: 900
out: null
overwrite: false
seed: 0
start: random
warm_rate_share: 0.12
patience_rounds: 10
global_head: true
head_steps: 8
evaluate:
  staying_out: true
  dose_response: true
alone_steps: 1000
epochs: null
patience: 10
max_windows: 1500
sweeps: 2000
max_train_nodes: 64
clip_norm: auto
model:
  name: mlp
  networks: 1
  hidden_size: 2
  input_dropout: 0
  monotone: true
  loss: mse
  optimizer: adamw
  batch_size: 128
  momentum: 0.9
  weight_decay: 0.2
  learning_rate: 0.006
  local_steps: 10
  tune_learning_rate: 0.003
  tune_steps: 10
  tune_full_days: 20
  tune_share: 0.7
  tune_ridge: 400.0
  alone_steps: 1000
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
  server_momentum: 0.7
privacy:
  mode: secure
rounds: 3
local_steps: 10
tune_steps: 10
server_momentum: 0.7
