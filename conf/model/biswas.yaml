defaults:
  - common/network@_here_
  - _self_

name: biswas
hidden_size: 16
dense_size: 64
patch_steps: 5
