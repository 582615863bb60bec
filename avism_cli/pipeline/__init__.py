"""The order of the stages: for a config, for arrays in memory, and for the noise trials."""
