"""Proofs of positivity and conservation, and counterexamples to them."""
