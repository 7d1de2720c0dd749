"""Playing with goals that change: edge costs that guide the traffic, and a plan on a rolling window."""
