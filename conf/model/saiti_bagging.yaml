# The bagged trees of Saiti 2024. Each tree is grown on a resample of the histogram's counts.
defaults:
  - common/saiti_meta@_here_
  - _self_

name: saiti_bagging
trees: 20  # the number of trees
leaves: 16  # the most leaves of a tree
min_leaf_windows: 50  # the fewest windows in a leaf
