"""Storage Commitment (PS3.4 J), as its provider and as its user."""
