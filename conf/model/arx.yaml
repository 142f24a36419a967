name: arx
ridge: 10.0
tune_ridges: [30.0, 300.0, 3000.0, 30000.0]  # strengths of the pull to the global fit; validation picks one
