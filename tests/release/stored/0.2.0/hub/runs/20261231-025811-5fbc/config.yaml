format: 1
min_sites: 2
wait_s: 60
timeout_s: 900
out: null
overwrite: false
seed: 0
start: auto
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
  name: persistence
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
  mode: dp
  epsilon: 3
  delta: 1.0e-05
rounds: 40
local_steps: 10
tune_steps: 150
server_momentum: 0.7
