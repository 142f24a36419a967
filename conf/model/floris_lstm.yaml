defaults:
  - common/network@_here_
  - common/floris_widths@_here_
  - _self_

name: floris_lstm
hidden_size: 32
dropout: 0.0
widths: {glucose: 20, carbs: 20, on_board: 20, on_board_ahead: 0, long_dose: 0, hour: 0}
