"""Decides what becomes of each object, and carries it out."""
