"""The simulator behind the PettingZoo, Gymnasium and batched interfaces."""
