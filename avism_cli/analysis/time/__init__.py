"""What is measured from one snapshot to the next."""
