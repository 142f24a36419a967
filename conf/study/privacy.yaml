# @package _global_
defaults:
  - /studies
  - override /model: arx
  - _self_

start: auto  # as in a real run, since with noise most depends on the public start

study:
  epsilons: [1, 3, 8, 30]
  delta: 1.0e-5
  repeats: 3  # each with new noise, and new halves for the membership test
