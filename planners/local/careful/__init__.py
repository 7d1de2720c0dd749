"""The input of `careful`, the network that plays under right of way."""
