"""For samples too large for a sketch."""
