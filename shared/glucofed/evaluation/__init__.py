"""Scoring forecasts against real readings."""
