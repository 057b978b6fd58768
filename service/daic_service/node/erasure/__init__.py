"""Erases studies from a node, and keeps them from coming back."""
