# A baseline of Biswas 2024: a random forest on the smoothed history. It is local-only.
name: biswas_forest
max_windows: ${max_windows}
trees: 30  # the number of trees
leaves: 64  # the most leaves of a tree
min_leaf_windows: 25  # the fewest windows in a leaf
input_share: 0.3  # the share of the inputs that is tried at each split
