"""The pages for the ward's staff. None has a script."""
