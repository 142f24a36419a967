"""Hydra configuration groups, installed as `glucofed_conf`."""
