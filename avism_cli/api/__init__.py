"""The Python calls that run the finder."""
