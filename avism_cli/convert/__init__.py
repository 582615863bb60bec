"""Making run folders: from catalogues, surveys and grids, the mock test, and the examples."""
