name: seq2seq
hidden_size: 32
dense_size: 96
loss: mse  # or mae, huber, gmse
optimizer: adamw  # or adam, sgd
batch_size: 128
momentum: 0.9
weight_decay: 0.05
learning_rate: 0.008  # in the first round; it falls linearly over the rounds
local_steps: ${local_steps}
tune_learning_rate: 0.0007
tune_steps: ${tune_steps}
tune_share: 1.0
alone_steps: ${alone_steps}
