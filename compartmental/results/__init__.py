"""What the methods of a model return: numbers by name, with their tables and plots."""
