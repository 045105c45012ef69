"""Latent terms of each sequence: its level, its spells, and its deviations from shared curves."""
