"""voids.dat to a frozen dataclass and back."""
