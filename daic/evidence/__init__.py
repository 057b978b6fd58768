"""How good the results are: audits, lesion tests, training, evaluation and tuning."""
