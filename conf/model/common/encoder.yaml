# How a network with the shared head trains. common/network.yaml explains the settings that every network has.
input_dropout: 0.05  # the share of the inputs that training hides at random
monotone: true  # a bolus never raises a forecast, and carbs never lower one
loss: mse
optimizer: adamw
batch_size: 128
momentum: 0.9
weight_decay: 0.2
learning_rate: 0.006
local_steps: ${local_steps}
tune_learning_rate: 0.003
tune_steps: ${tune_steps}
tune_full_days: 150  # a training part of fewer days is fine-tuned in fewer steps, in proportion
tune_share: 0.6
tune_ridge: 400.0  # the penalty of a personal head
least_widening: 0.9  # after days with few misses, an interval narrows to no less than this share of its width
alone_steps: ${alone_steps}
