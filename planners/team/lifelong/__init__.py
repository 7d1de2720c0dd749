"""Playing with goals that change: prices that guide the traffic, and a plan on a rolling window."""
