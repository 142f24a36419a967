# @package _global_
rounds: 10
local_steps: 10
tune_steps: 60
server_momentum: 0.7  # used by strategy=fedavgm
