"""Models from logged tests."""
