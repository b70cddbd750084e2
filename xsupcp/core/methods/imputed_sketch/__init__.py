"""For samples that each need an E-step of their own."""
