"""Learned policies. Only the modules that need Torch and Stable-Baselines3 import them."""
