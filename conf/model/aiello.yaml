defaults:
  - common/network@_here_
  - _self_

name: aiello
