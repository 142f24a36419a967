"""The models of Floriš 2022."""
