"""Every rule for the rank: held-out likelihood, and replication in halves."""
