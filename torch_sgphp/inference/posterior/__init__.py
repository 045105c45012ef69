"""Uncertainty after a fit: Laplace intervals and Gibbs sampling."""
