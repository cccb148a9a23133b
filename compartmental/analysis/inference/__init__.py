"""Posterior distributions, from the likelihood of a fit and priors."""
