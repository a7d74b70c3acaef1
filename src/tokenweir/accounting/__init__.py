"""What was used and what it cost: the ledger, and what is made from it."""
