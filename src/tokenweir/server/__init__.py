"""The collector and its dashboard: an HTTP front to a ledger."""
