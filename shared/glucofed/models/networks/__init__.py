"""What neural networks are built from and trained by. The models themselves are in `neural`."""
