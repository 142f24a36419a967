defaults:
  - lstm@_here_
  - _self_

name: tcn
