"""A model's blocks by name, the graph that they form, and the selectors that find them."""
