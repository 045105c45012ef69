"""The training data's log-likelihood to second order, which is all that the last stage reads."""
