# @package _global_
# On validation data, three times the steps at half the rate gained under 0.1 mg/dL.
tune_steps: 50
