"""Runs over many files: plan, resume, and spread the work."""
