"""The `psp` command: one module for each subcommand."""
