"""Runs and stochastic ensembles, as users read them."""
