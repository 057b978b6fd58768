"""The second judge: holds an error against the image's own noise. See docs/noise.md."""
