"""Build a scaled nonlinear program, and solve it with IPOPT."""
