"""Associations, HTTP, TLS and credentials."""
