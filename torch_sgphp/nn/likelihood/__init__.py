"""The intensity, its integral, and their derivatives in the node values."""
