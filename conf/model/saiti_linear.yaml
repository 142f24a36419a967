defaults:
  - common/saiti_meta@_here_
  - _self_

name: saiti_linear
ridge: 10.0
