"""Start wide, then prune: sums of all products of some signals, tuned in flight and thinned."""
