"""What a site tells its own staff of its part in the federation."""
