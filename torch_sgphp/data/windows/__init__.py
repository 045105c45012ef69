"""From rows to sequences, each with its window."""
