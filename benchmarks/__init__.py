"""Speed and memory, which `make bench` measures."""
