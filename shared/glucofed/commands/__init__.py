"""Subcommands. Each imports its work when called, which keeps `--help` quick."""
