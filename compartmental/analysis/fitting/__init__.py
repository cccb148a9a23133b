"""Fitting a model to data, and saying how far the fit can be trusted."""
