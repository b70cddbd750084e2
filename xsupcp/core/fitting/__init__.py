"""What all methods share: the loop, the ridge, and the way from its end to a fit."""
