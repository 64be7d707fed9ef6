"""From a problem file to a checked model."""
