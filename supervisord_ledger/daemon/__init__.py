"""The daemon: one Trio nursery around the ledger."""
