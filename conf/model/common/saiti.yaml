iterated: false
bolus: compartment  # the thesis's case II; impulse is case I
orders: [3, 6, 9, 12]
particles: 12  # of the swarm that adapts the compartments to a patient
swarm_moves: 15
