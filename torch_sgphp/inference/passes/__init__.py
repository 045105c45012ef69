"""What touches the events: the pieces of a pass, and the sums over them."""
