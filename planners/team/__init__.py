"""The team track: agents that see every agent's state, and decide at each step."""
