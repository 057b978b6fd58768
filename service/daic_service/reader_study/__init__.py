"""The reader study: create, serve, export. See docs/calibration.md."""
