"""Forward sensitivities: the variational equations, solved by the ordinary driver and engines."""
