# The base models of Saiti 2024 see past glucose, basal rates, boluses and carbs, and the time of day.
#
# An iteration is 15 minutes long, so that a 15-minute sensor has a real target. It assumes the same basal rate, and no
# further dose or meal. A particle swarm sets the time constants of a dose's two compartments, between 10 and 240
# minutes, by the patient's training error at one hour. The regression can compensate for most choices, so they are no
# measurements of the body.
iterated: false  # true forecasts 15 minutes and repeats that step; false forecasts each horizon directly
bolus: compartment  # compartment lets a bolus act gradually (the thesis's case II), and impulse at once (case I)
orders: [3, 6, 9, 12]  # how many past 5-minute steps the model may use; validation picks one
particles: 12  # the size of the swarm that fits the compartments to a patient
swarm_moves: 15  # how often the swarm moves
