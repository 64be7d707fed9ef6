"""Fly a solution again with another integrator, before it is trusted."""
