"""The servers of daic: the storage node and the reader study."""
