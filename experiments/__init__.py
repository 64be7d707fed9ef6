"""What users launch: searches, Monte Carlo, reports, benchmarks and the command line."""
