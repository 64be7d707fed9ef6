"""`psp fit`: from a logged test to a problem file."""
