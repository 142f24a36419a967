"""The weekly review: whom a clinic calls first."""
