"""Event sequences, the readers that make them, and the repair of rounded times."""
