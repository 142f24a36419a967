# @package _global_
rounds: 10
local_steps: 10
tune_steps: 60
