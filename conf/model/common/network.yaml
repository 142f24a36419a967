# How a published network trains, unless its entry says otherwise.
loss: mse  # or mae, huber, gmse
optimizer: adamw  # or adam, sgd
batch_size: 64
momentum: 0.9
weight_decay: 0.0
learning_rate: 0.01  # in the first round; it falls linearly over the rounds
local_steps: ${local_steps}
tune_learning_rate: 0.002
tune_steps: ${tune_steps}
tune_share: 1.0
alone_steps: ${alone_steps}
epochs: ${epochs}
patience: ${patience}
