mode: dp
epsilon: 8.0  # the privacy budget of the whole run, for each patient
delta: 1.0e-5
