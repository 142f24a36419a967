name: mlp
networks: 3
hidden_size: 128
input_dropout: 0.05
batch_size: 128  # for each network
momentum: 0.9
weight_decay: 0.2
learning_rate: 0.006  # in the first round; it falls linearly over the rounds
local_steps: ${local_steps}
tune_learning_rate: 0.0015
tune_steps: ${tune_steps}
tune_share: 0.7  # how far a personal model goes from the global weights to the fine-tuned ones
tune_ridge: 300.0
alone_steps: ${alone_steps}
