"""The log-likelihood expanded to second order, which is all that the Laplace stage reads."""
