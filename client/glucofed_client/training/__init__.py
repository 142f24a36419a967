"""Answering a request: what each patient computes, and the site's sum of it."""
