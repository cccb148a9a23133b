"""The values that a model is written in."""
