"""What is measured of single voids and of their list: columns, cuts, members and statistics."""
