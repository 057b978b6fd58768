"""Reads, derives and writes DICOM objects. Sections cited are those of edition 2024c."""
