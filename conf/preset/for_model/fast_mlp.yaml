# @package _global_
# So few steps cannot overfit, and leave no time for momentum to settle.
rounds: 2
local_steps: 8
tune_steps: 25
server_momentum: 0.3
warm_rate_share: 0.3
