# @package _global_
rounds: 40  # the most training rounds for each network
local_steps: 10  # batches that each patient trains in a round
tune_steps: 150  # batches of fine-tuning
server_momentum: 0.7  # used by strategy=fedavgm
