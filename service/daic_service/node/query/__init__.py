"""Query/Retrieve as SCP (PS3.4 C), and what the node offers of each series."""
