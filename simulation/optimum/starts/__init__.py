"""First guesses, and the search among them for the best local optimum."""
