"""The ways to turn a problem into a nonlinear program: collocation, and those of the papers."""
