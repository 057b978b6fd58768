"""The lossy front end that JPEG 2000 and HTJ2K share. docs/architecture.md explains it.

Sections cited are those of ITU-T T.800.
"""
