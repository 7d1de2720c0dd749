"""The messages track, on which an agent also knows what the agents in its view have sent."""
