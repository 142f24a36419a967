# A baseline: glucose stays where it is.
name: persistence
