# @package _global_
rounds: 4
local_steps: 8
tune_steps: 45

# So few steps cannot overfit, and leave no time for momentum to settle.
paced:
  server_momentum: 0.3
  networks: 1
  input_dropout: 0.0
  tune_learning_rate: 0.005
