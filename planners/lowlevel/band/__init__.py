"""The low level of the rising price: backward induction over the states near an agent's shortest way.

Every move must end where it aims. The tables are dense, with a *cell* for each place and time.
"""
