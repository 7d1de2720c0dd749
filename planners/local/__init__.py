"""The local track: policies for which each agent needs only its own observation."""
