# An autoregressive model with exogenous inputs: one ridge regression for each horizon.
name: arx
ridge: 10.0  # the penalty on the coefficients
tune_ridges: [30.0, 300.0, 3000.0, 30000.0]  # strengths of the pull to the global fit; validation picks one
monotone: true  # a bolus never raises a forecast, and carbs never lower one
clips_inputs: true  # as the networks do, so that a faulty reading cannot cause an extreme forecast
warm_ridge: 1000.0  # the strength of the pull to the coefficients that a run starts from
