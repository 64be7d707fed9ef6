"""A problem as CasADi functions, rewritten to be smooth, and its trajectories and scales."""
