"""Typed settings: each is both a flag and a key of a config file."""
