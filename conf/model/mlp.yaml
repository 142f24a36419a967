name: mlp
networks: 3
hidden_size: 128
input_dropout: 0.05
monotone: true  # a bolus never raises a forecast, and carbs never lower one
loss: mse  # or mae, huber, gmse
optimizer: adamw  # or adam, sgd
batch_size: 128  # for each network
momentum: 0.9
weight_decay: 0.2
learning_rate: 0.006  # in the first round; it falls linearly over the rounds
local_steps: ${local_steps}
tune_learning_rate: 0.003
tune_steps: ${tune_steps}  # 50 by default: preset/for_model sets the budgets of a run of mlp
tune_full_days: 20  # a training part of fewer days is fine-tuned in fewer, longer steps
tune_share: 0.7  # with a long record, how far a personal model goes from the global weights to the fine-tuned ones
tune_ridge: 400.0  # the penalty of a head that is fitted in closed form
alone_steps: ${alone_steps}
