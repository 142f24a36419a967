# Like lstm, with causal dilated convolutions.
defaults:
  - lstm@_here_
  - _self_

name: tcn
