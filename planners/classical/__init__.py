"""Classical MAPF: plans with fixed durations, and the temporal plan graph that executes them under delays."""
