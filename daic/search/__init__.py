"""Encode, decode, view, measure and judge. Arrays only: nothing here knows of DICOM."""
