"""Decides which images may become lossy, and under which judge."""
