"""The storage node: listen, spool, admit, process, archive, forward. See docs/node.md."""
