# @package _global_
defaults:
  - /studies
  - _self_

study:
  algorithms: [gradient_boosting, xgboost, catboost]
  trees: 150
  depth: 3
  # Without data=, a table of traces is generated
  subjects: 9
  noise: 0.03  # the relative error of the generated measurements
