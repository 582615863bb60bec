"""Checking a run, going through its snapshots, and the order of the stages."""
