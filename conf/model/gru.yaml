# Like lstm, with gated recurrent units.
defaults:
  - lstm@_here_
  - _self_

name: gru
