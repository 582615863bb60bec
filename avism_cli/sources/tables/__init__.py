"""The formats of users' tables, behind one type, `Table`."""
