"""The node's commands, one to a file."""
