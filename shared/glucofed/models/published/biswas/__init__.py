"""The forecaster of Biswas 2024, and its baselines."""
