defaults:
  - common/floris_widths@_here_
  - _self_

name: floris_svr
max_windows: ${max_windows}
c: 3.0
epsilon: 0.2
gamma: 0.02
