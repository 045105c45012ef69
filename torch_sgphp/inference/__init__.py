"""Fitting: EM, mean field and Gibbs, with their acceleration and hyperparameters."""
