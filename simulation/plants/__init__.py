"""The plants, and flights of a law on them: formulas on the kernel, or a stepped simulator."""
