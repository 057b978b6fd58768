"""Exact originals for cold storage: one ZIP for each series. docs/formats.md has the format."""
