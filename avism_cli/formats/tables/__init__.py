"""Users' tables in, and result tables out."""
