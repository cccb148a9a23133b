"""Reading and writing SBML."""
