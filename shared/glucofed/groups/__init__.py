"""Tables of people by group, from sums: who the patients are, and how a model does for them."""
