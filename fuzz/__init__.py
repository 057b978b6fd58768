"""Fuzzes the readers that daic wrote itself. See `make fuzz` in docs/development.md."""
