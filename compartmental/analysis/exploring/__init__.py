"""Sliders for a model in a notebook."""
