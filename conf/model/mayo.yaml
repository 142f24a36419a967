# A classifier over 100 even bins of a risk scale. It follows Tena et al. 2021, and has 22,366 parameters with a single
# output, as in the paper. Its loss is the likelihood, and it refuses another. Ours starts from a bell around the
# current reading, and forecasts the mean over the bins, where the paper takes the likeliest.
defaults:
  - common/network@_here_
  - _self_

name: mayo
