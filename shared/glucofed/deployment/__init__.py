"""What a coordinator and a site both need to run on separate hosts."""
