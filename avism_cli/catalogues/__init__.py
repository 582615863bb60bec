"""Users' tables, the conventions of halo finders, and their objects in a box or on the sky."""
