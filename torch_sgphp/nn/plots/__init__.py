"""Figures of a model's own terms. `torch_sgphp.analysis.plots` offers them."""
