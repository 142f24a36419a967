defaults:
  - common/saiti_meta@_here_
  - _self_

name: saiti_boosting
trees: 20
leaves: 4
min_leaf_windows: 50
shrinkage: 0.1
