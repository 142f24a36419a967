"""The compartment model of glucose, insulin and meals."""
