"""Measurements against other tools and against hand-written code."""
