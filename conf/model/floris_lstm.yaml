# The LSTM of Floriš 2022.
defaults:
  - common/network@_here_
  - common/floris_widths@_here_
  - _self_

name: floris_lstm
hidden_size: 32  # the units of the LSTM
dropout: 0.0  # the share of units dropped in training
# the 15-minute steps of each input, where they differ from common/floris_widths.yaml
widths: {glucose: 20, carbs: 20, on_board: 20, on_board_ahead: 0, long_dose: 0, hour: 0}
