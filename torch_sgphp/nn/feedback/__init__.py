"""Curves of the recent history that multiply the intensity, and what that does to a score."""
