# The support vector regression of Saiti 2024, with a Gaussian kernel. It is local-only.
defaults:
  - common/saiti@_here_
  - _self_

name: saiti_svr
max_windows: ${max_windows}
c: 3.0  # the penalty of an error
epsilon: 0.2  # an error up to this size costs nothing
gamma: 0.01  # how quickly the Gaussian kernel falls with distance
