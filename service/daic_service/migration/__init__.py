"""`daic migrate`: shrinks an archive that lives in a PACS."""
