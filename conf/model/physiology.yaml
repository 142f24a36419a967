# The nine-state model of Cappon et al. 2023, which each patient fits alone. A Kalman filter estimates the states at the
# origin, and the equations run on with the usual basal rate and no further dose or meal. Without an insulin log, it
# warns that the action of insulin was not fitted. At a site, the policy's max_batches limits the sweeps.
name: physiology
weight_kg: 70.0  # for a patient whose records have no weight_kg
days: 7  # fit to this many days, the last in the training part that have an insulin log
sweeps: ${sweeps}
