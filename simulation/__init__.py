"""Problem files, the flight kernel, scoring and optimal-control solvers."""
