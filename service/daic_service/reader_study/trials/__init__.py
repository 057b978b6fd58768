"""Reader studies that have right answers: detecting lesions, and telling two images apart."""
