# The least-squares boosting (LS-Boost) of Saiti 2024.
defaults:
  - common/saiti_meta@_here_
  - _self_

name: saiti_boosting
trees: 20  # the number of trees
leaves: 4  # the most leaves of a tree
min_leaf_windows: 50  # the fewest windows in a leaf
shrinkage: 0.1  # the share of each tree's forecast that is added
