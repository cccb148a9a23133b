"""Diagrams, typeset equations, plots and pages, drawn from the data they are handed."""
