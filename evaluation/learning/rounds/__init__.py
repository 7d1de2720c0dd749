"""What the recipes of the generalist and of `careful` share: training in rounds, on many maps at once."""
