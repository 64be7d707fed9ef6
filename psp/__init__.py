"""The formula language and the search. Knows nothing of any vehicle."""
