"""Takes instances from the network, and enters them in the ledger."""
