"""Objectives that need no plant: a Python function, and a form around another objective."""
