# What changes when a study lists mlp: every patient is fine-tuned in as many steps, at half the rate.
tune_learning_rate: 0.0015
tune_full_days: 0
