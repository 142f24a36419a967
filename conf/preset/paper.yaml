# @package _global_
# For a study that takes hours. The published networks train by epochs; preset/for_study has each paper's budget.
rounds: 40
local_steps: 10
tune_steps: 150
alone_steps: 2000
epochs: 100
max_windows: 10000
server_momentum: 0.7  # used by strategy=fedavgm
