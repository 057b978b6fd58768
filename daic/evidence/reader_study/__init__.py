"""The statistics of reader studies that have right answers."""
