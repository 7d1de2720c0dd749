"""`ndmapf bench`: the speed of the envs, and what the planners achieve."""
