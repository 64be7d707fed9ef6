"""Tasks that follow a moving reference, and the mirror symmetries of any task."""
