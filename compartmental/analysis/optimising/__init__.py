"""Choosing values, and courses in time, that make a measure least within limits."""
