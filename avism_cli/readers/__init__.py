"""From input files to a `Snapshot`. Opening checks sizes and headers alone; the arrays are read later."""
