"""Taking a model out of glucofed."""
