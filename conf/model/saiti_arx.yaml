defaults:
  - common/saiti@_here_
  - _self_

name: saiti_arx
ridge: 10.0
