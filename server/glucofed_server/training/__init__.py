"""A run, as a sequence of exchanges, and the folder that it writes."""
