"""Plants that are stepped in a process of their own: simulators in Python, and FMUs."""
