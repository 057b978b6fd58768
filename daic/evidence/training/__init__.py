"""From a table of ratings to a model, and to an account of how good that model is."""
