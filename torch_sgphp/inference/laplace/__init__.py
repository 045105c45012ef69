"""The last solver: a mixture of Laplace approximations, on the unaugmented likelihood."""
