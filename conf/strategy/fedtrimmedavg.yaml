# The trimmed mean of the sites' updates (Yin et al. 2018). It needs three sites and privacy=none.
name: fedtrimmedavg
fraction_train: 1.0
server_learning_rate: 1.0
server_momentum: 0.5  # a higher value makes training oscillate when there are few sites
trim: 0.2  # the share of sites cut at each end, rounded up
