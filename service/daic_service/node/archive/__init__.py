"""Compresses series into the archive, and looks after them there."""
