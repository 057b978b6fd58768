"""The commands that work on a node's archive and on a migration's state alike."""
