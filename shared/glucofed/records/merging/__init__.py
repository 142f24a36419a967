"""From the extracts of one patient's files to a `Timeline` in which nothing is counted twice."""
