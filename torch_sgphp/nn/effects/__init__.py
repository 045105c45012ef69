"""Curves that multiply the baseline or the trigger. Each kind is one file that reads the data."""
