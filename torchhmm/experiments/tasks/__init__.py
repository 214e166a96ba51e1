"""The tasks that a config can name, a module for each."""
