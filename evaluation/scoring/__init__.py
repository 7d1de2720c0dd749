"""The frozen suites, the stored episodes of their baselines, and scoring a method against those."""
