"""Stochastic runs: the same flows, read as jumps."""
