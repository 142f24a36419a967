# @package _global_
# Trains model at several privacy budgets, and without noise. A membership test then tries to tell from a model's error
# whether a patient trained it. The plain test uses the error itself, and the relative test divides it by that of the
# own ARX.
defaults:
  - /studies
  - override /model: arx
  - _self_

start: auto  # as in a real run, since with noise most depends on the public start

study:
  epsilons: [1, 3, 8, 30]  # the budgets
  delta: 1.0e-5  # the delta of each
  repeats: 3  # each with new noise, and new halves for the membership test
