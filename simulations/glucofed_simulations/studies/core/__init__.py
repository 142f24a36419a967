"""The parts that all studies share: cached tasks that run on Ray, and the scores that they give."""
