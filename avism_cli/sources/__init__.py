"""All that reads users' tables, snapshots and lists."""
