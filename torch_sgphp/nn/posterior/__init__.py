"""Draws and intervals from a fitted model."""
