"""One interface to a PACS, and a module for each of Orthanc, DICOMweb, DIMSE and a folder."""
