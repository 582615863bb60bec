"""Every file of a run folder. Each reader stands beside its writer."""
