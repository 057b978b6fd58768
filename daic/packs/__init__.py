"""Exact originals for cold storage: one ZIP for each series. docs/packs.md has the format."""
