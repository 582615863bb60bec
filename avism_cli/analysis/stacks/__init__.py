"""What is measured around many voids at once: profiles and correlations, and their means over mocks."""
