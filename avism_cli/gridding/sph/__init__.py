"""Smoothed-particle gridding: a tree, the searches for neighbours, and the deposit."""
