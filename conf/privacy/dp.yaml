mode: dp
epsilon: 8.0  # for the whole run, with one patient as the unit
delta: 1.0e-5
