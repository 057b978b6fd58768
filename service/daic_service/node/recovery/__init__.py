"""Keeps the ledger and the files in agreement: notices a lost or old ledger, and rebuilds it."""
