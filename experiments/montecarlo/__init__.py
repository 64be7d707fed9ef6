"""Many disturbed flights of one law."""
