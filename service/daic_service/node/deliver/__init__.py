"""Works through each destination's queue."""
