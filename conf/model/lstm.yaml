# A long short-term memory network over the last two hours, beside the other inputs.
defaults:
  - common/encoder@_here_
  - _self_

name: lstm
hidden_size: 32  # the units of the layer that runs over the history
dense_size: 128  # the units of each dense layer
