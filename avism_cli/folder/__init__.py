"""The run folder: where its files are, how they are replaced, and whether they belong together."""
