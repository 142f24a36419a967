"""What the models of one paper have in common. The models themselves are in the catalogue."""
