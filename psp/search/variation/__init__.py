"""The ways to change a program. Each takes a parent, and gives an offspring or None."""
