# Differential privacy: the sums are masked, and get noise that hides any one patient.
mode: dp
epsilon: 8.0  # the privacy budget of the whole run, for each patient
delta: 1.0e-5  # the probability with which that bound may fail
