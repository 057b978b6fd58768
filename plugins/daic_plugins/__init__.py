"""Metric and codec backends for daic, and its Orthanc hook."""
