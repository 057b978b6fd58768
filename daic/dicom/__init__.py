"""Read, scope, derive and write DICOM objects. Sections cited are those of edition 2024c."""
