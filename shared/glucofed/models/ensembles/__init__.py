"""Forecasters that combine the forecasts of other models, their members."""
