"""The three ways of reading from a PACS."""
