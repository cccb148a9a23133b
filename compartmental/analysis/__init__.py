"""Answers about a model, worked out from its equations and its runs."""
