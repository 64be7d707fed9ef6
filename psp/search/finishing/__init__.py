"""Writing a law for people to read, and scoring that very text."""
