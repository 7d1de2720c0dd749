"""The offline track: policies that are computed in advance, and know only their own vertex and the time."""
