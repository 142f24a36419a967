# @package _global_
# For a study that takes minutes.
rounds: 12
local_steps: 8
tune_steps: 50
alone_steps: 400
max_windows: 1000
server_momentum: 0.6  # used by strategy=fedavgm
