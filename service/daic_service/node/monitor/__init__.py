"""The status, as a command, a page and metrics show it."""
