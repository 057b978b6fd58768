"""Replaces instances in a PACS. No other code deletes from one. See docs/safety.md."""
