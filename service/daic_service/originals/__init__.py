"""Keeps, fetches, packs and purges exact originals. No other code deletes one."""
