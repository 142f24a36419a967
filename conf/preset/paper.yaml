# @package _global_
# For a study that takes up to an hour on two cores. preset/for_study adds what each study needs besides.
rounds: 80
local_steps: 10
tune_steps: 400
alone_steps: 4000
epochs: null
max_windows: 10000
server_momentum: 0.7  # used by strategy=fedavgm
