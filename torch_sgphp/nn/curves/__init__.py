"""A curve on nodes as a module, and as a table of rates."""
