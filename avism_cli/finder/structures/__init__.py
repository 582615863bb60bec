"""The data structures that several steps share."""
