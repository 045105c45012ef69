"""A *pass* reads every event once, a piece at a time, and sums what a solver's step needs."""
