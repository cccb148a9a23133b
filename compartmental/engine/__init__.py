"""From a system of equations to numbers."""
