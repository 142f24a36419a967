"""From files to a `Timeline`."""
