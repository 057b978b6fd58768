"""Codecs, registered in the `daic.codecs` entry-point group."""
