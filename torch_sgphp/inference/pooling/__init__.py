"""Partial pooling: shared curves, and how far each sequence departs from them."""
