"""Image quality metrics, registered in the `daic.metrics` entry-point group."""
