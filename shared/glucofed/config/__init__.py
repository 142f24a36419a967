"""Settings: composing them from conf/, checking them, and finding those of a user's own code."""
