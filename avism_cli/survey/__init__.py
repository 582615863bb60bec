"""Between the sky and the box: coordinates, and where a survey has looked."""
