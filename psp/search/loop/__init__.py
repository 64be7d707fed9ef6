"""The rounds of a search, its populations, and the best laws so far."""
