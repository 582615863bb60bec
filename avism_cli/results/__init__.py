"""A finished run. The analyses and the figures reach its files, its input and users' tables only through here."""
