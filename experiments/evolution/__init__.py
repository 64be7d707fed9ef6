"""One search and its run folder, from the settings to the evidence."""
