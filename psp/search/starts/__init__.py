"""Where the first laws of a population come from."""
