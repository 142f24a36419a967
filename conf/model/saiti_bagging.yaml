defaults:
  - common/saiti_meta@_here_
  - _self_

name: saiti_bagging
trees: 20
leaves: 16
min_leaf_windows: 50
