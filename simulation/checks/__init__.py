"""The one list of checks, which the search, the analysis and the report all use."""
