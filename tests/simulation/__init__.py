"""Histories of people, faults and daic, each step checked against the six invariants."""
