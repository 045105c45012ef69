"""The places of the space-time ETAS model: its region, its sums over pairs and its fit."""
