name: physiology
weight_kg: 70.0  # for a patient whose records have no weight_kg
days: 7  # the last of the train part that have an insulin log
sweeps: ${sweeps}
