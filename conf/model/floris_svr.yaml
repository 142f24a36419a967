# The support vector regression of Floriš 2022. It is local-only.
defaults:
  - common/floris_widths@_here_
  - _self_

name: floris_svr
max_windows: ${max_windows}
c: 3.0  # the penalty of an error
epsilon: 0.2  # an error up to this size costs nothing
gamma: 0.02  # how quickly the Gaussian kernel falls with distance
