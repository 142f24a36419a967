name: biswas_forest
max_windows: ${max_windows}
trees: 30
leaves: 64
min_leaf_windows: 25
input_share: 0.3
