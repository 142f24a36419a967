"""The coordinator: the Flower ServerApp, which sees only sums."""
