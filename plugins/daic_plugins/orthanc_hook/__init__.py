"""Applies a policy to the instances that an Orthanc server receives. See docs/orthanc.md."""
