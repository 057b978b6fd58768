"""The release, for the packaging and for the objects that daic writes."""

__version__ = "0.2.0"
