"""A second opinion on a law's flight, by SciPy and without the kernel."""
