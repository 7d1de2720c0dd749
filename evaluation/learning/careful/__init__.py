"""The recipe of `careful`, which fine-tunes the generalist with the right-of-way action mask."""
