"""The output files, each with its writer beside its reader."""
