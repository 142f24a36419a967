defaults:
  - _self_
  - /model@members.persistence: persistence
  - /model@members.arx: arx
  - /model@members.lstm: lstm
  - /model@members.seq2seq: seq2seq

name: ensemble
