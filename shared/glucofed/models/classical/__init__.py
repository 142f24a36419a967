"""Forecasters without a neural network, and the regressions that they use."""
