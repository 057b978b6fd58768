"""DICOM files on this machine: their names, their meta information, and comparing two."""
