"""Ray: starting it, and running the ClientApp on it."""
