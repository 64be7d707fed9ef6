"""Many searches: variants of the settings, over many seeds."""
