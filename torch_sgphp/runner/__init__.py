"""The command line, its configs and run folders, and the Lightning module."""
