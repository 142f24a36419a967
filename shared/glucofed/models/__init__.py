"""The `Forecaster` contract, the ways a model federates, and the catalogue."""
