"""Judges any pair of images, whichever encoder made the second."""
