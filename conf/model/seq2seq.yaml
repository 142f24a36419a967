# The encoder of lstm, and an LSTM decoder with attention.
defaults:
  - common/encoder@_here_
  - _self_

name: seq2seq
hidden_size: 32  # the units of the layer that runs over the history
dense_size: 128  # the units of each dense layer
