"""The Bayesian network: its file format, its training and its evaluation."""
