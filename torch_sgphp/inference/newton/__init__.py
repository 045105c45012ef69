"""The accelerated step, on the nodes alone."""
