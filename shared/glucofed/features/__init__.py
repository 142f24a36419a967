"""From a `Timeline` to causal `Windows` and the inputs that models take from them."""
