"""Figures of the results, and the page that shows them in three dimensions."""
