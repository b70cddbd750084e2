"""The results: what they offer, and how they print."""
