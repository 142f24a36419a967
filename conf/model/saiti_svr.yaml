defaults:
  - common/saiti@_here_
  - _self_

name: saiti_svr
max_windows: ${max_windows}
c: 3.0
epsilon: 0.2
gamma: 0.01
