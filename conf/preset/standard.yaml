# @package _global_
rounds: 40
local_steps: 10  # batches that each patient trains in a round
tune_steps: 150  # batches of fine-tuning
server_momentum: 0.7  # used by strategy=fedavgm
