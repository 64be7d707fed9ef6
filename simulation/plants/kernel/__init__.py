"""The numba flight kernel, generated for each model."""
