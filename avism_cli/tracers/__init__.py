"""From users' tables and snapshots to objects in a box. Converters, `members` and `correlate` read with this."""
