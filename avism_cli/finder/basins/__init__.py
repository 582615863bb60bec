"""Splitting the void cells by a watershed of the smoothed density."""
