"""The low level that the planners share: one agent's policy, its presence, and its conflicts."""
