# @package _global_
# So few steps cannot overfit, and leave no time for momentum to settle.
rounds: 3
local_steps: 8
tune_steps: 25
server_momentum: 0.3
model:
  networks: 1
  input_dropout: 0.0
  momentum: 0.6
  tune_learning_rate: 0.005
  tune_share: 1.0
