"""The sky, the selection and the reconstruction."""
