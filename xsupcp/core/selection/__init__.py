"""Evidence for a rank, from samples held in memory."""
