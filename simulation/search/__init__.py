"""A problem as the search sees it: its flights, its checks, and the starts from theory."""
