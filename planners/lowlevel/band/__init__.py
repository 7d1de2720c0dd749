"""The low level of the penalty method: backward induction over the states near an agent's shortest path.

Every move must end where it aims. The tables are dense, with a *cell* for each place and time.
"""
