"""The models of Saiti 2024."""
