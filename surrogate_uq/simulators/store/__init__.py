"""Where runs are kept: the database, the simulator's versions, and receipts for runs under way."""
