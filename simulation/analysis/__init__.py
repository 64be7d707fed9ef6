"""Judge a law as a control engineer would: its envelope, its equilibrium, and whether it holds."""
