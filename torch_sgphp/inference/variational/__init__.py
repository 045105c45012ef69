"""The first solver: the paper's mean field and EM, plain or accelerated by Newton steps."""
