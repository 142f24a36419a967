# A weighted mean of its members. At each horizon, the weights are non-negative and add up to one. Change a member's
# setting as model.members.lstm.hidden_size=64.
defaults:
  - _self_
  - /model@members.persistence: persistence
  - /model@members.arx: arx
  - /model@members.mlp: mlp
  - /model@members.lstm: lstm
  - /model@members.seq2seq: seq2seq

name: ensemble
