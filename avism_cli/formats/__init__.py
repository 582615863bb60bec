"""Kinds of file that several stages meet: Fortran's records and list input, HDF5, masks, and users' tables."""
