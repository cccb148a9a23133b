"""From a network to formulae, their derivatives, and functions that evaluate them."""
