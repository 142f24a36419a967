# An LSTM with the states and the forecast of the physiological model as further inputs. Each patient's fitted physiology
# stays at their site, and a global model uses the priors' medians in its place.
defaults:
  - /model@members.physiology: physiology
  - _self_

name: hybrid_lstm
hidden_size: 32  # the units of the layer that runs over the history
dense_size: 96  # the units of the dense layer
loss: mse
optimizer: adamw
batch_size: 128
momentum: 0.9
weight_decay: 0.05
learning_rate: 0.005
local_steps: ${local_steps}
tune_learning_rate: 0.0007
tune_steps: ${tune_steps}
tune_share: 1.0
alone_steps: ${alone_steps}
