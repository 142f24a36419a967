"""The physiological forecaster, and networks that take its states as inputs (Amutha et al.)."""
