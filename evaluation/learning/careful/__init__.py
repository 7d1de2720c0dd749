"""The recipe of `careful`: the generalist, trained on under right of way."""
