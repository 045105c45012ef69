"""The last stage of a fit with feedback: all curves together, on the exact likelihood."""
