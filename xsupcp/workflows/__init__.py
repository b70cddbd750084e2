"""What each call does, from its arguments to its labelled result."""
