"""From reads to a fit. `choice` picks the solver."""
