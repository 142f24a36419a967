defaults:
  - common/network@_here_
  - common/floris_widths@_here_
  - _self_

name: floris_ffnn
hidden_size: 48
second_size: 8
dropout: 0.0
