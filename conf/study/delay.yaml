# @package _global_
# Estimates a sensor's delay from its raw currents, after Biswas 2024, chapter 4.
#
# Each trace is smoothed over 2 seconds and divided by the gain. The input for glucose is the sum of the currents at 10
# and 40 seconds. For ketone, it is the two traces' final values and their ratio. A measurement outside the 95% band of
# a line through its six neighbours is rejected. The thesis fits one line to the whole experiment, which would reject
# real peaks.
#
# Trees that were trained on the other subjects turn currents into blood levels. Each of those is first shifted by its
# own delay, which the trees would otherwise learn. For the same reason, and unlike in the thesis, time is not an input.
# The delay is the shift from 0 to 50 minutes with the lowest mean absolute difference from the references, after
# removing the bias. A corrected score uses a delay from other references only.
defaults:
  - /studies
  - _self_

study:
  algorithms: [gradient_boosting, xgboost, catboost]  # the libraries that fit the trees
  trees: 150  # the number of trees
  depth: 3  # the depth of each
  subjects: 9  # without data, this many subjects are generated for each analyte, with delays of 0 to 40 minutes
  noise: 0.03  # the relative error of the generated measurements
