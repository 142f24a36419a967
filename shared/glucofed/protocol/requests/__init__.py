"""What a coordinator can ask of a site. Each class with a `step` in these modules is a kind of request."""
