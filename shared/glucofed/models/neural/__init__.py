"""glucofed's own neural forecasters."""
