"""The offline track: policies that know their own vertex and the time, and nothing else."""
