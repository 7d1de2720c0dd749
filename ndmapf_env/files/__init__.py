"""Reading and writing maps, scenarios and instances."""
