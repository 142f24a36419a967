"""What crosses the wire: typed requests out, sums back."""
