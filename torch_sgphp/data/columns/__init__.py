"""From cells to values: times, numbers and labels."""
