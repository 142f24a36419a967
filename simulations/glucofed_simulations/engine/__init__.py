"""Ray: starting it, its pool of workers, and the ClientApp on them."""
