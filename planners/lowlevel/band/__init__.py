"""The low level of the penalty method: backward induction over the states near an agent's shortest path.

The tables are dense, with a *cell* for each place and time.
"""
