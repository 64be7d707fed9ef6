"""The ways to tune the constants of a program."""
