"""Measures what docs/performance.md reports. Run it with `make bench`."""
