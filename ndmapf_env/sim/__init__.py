"""The rules and the observations, on arrays with a batch dimension."""
