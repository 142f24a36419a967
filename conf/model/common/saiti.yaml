iterated: false
bolus: compartment  # the thesis's case II; impulse is case I
orders: [3, 6, 9, 12]
particles: 12  # the size of the swarm that fits the compartments to a patient
swarm_moves: 15
