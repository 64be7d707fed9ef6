"""`psp prove`: the region that it returns, its certificate and its figure."""
