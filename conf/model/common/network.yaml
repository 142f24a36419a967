# How a published network trains, unless its entry says otherwise. The other networks have the same settings.
#
# Errors are in units of the typical change at their horizon. huber is squared up to one such unit. With gmse (Del
# Favero et al. 2012), forecasting a reading under 85 mg/dL too high costs up to 2.5 times as much, and one over 155 too
# low up to twice. Validation always chooses by the RMSE and the shared head minimises the squared error, so to see a
# loss's whole effect, use another network and patience_rounds=null.
loss: mse  # what training minimises: mse, mae, huber or gmse
optimizer: adamw  # adamw, adam or sgd, afresh in each round; sgd usually needs a higher learning rate
batch_size: 64  # the windows in one batch
momentum: 0.9  # the decay of the running mean of gradients, which in Adam is beta 1
weight_decay: 0.0  # how strongly the optimiser pulls the weights towards zero
learning_rate: 0.01  # the rate in the first round; it falls linearly over the rounds
local_steps: ${local_steps}
tune_learning_rate: 0.002  # the rate at the start of fine-tuning
tune_steps: ${tune_steps}
tune_share: 1.0  # how far a personal model goes from the global weights to the fine-tuned ones
alone_steps: ${alone_steps}
epochs: ${epochs}
patience: ${patience}
