# @package _global_
# The thesis has only one patient, so there is time for more training.
alone_steps: 900
max_windows: 3000
