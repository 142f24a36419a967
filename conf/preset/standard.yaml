# @package _global_
rounds: 40
local_steps: 10  # batches that each patient trains in a round
tune_steps: 150  # batches of fine-tuning

# Models and strategies take these by reference.
paced:
  server_momentum: 0.7
  networks: 3
  input_dropout: 0.05
  tune_learning_rate: 0.0015
