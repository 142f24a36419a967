# @package _global_
# As for the mlp that a study lists, in model/in_study.
model:
  tune_learning_rate: 0.0015
  tune_full_days: 0
