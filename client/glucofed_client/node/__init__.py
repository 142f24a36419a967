"""The site as a node of a federation: joining, staying connected, and the processes that take requests."""
