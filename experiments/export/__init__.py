"""Export a run or a typed law, with what is known about it."""
