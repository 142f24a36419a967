"""A site: the Flower ClientApp, and the patients whom it answers for."""
