name: physiology
weight_kg: 70.0  # for a patient whose records have no weight_kg
days: 7  # fit to this many days, the last in the training part that have an insulin log
sweeps: ${sweeps}
