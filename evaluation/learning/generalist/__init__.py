"""Training the generalist: imitation of LaCAM, DAgger, and then PPO."""
