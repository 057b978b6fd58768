"""What a site decides: the settings, their file format and the presets."""
