"""Terms that each sequence owns: its level, its spells, and its deviations from shared curves."""
