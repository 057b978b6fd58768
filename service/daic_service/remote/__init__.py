"""Clients for other systems: DIMSE, DICOMweb and Orthanc's REST interface."""
