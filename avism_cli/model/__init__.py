"""The small types that the stages hand to each other.

Inside the package a field is a C-ordered array indexed [z, y, x], which is the files' order, and a set of vectors
has the shape (3, n) with x first. Only the public API turns fields round to [x, y, z].
"""
