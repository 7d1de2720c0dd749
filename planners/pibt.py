"""PIBT under its first import path."""

from planners.online.pibt import PIBT

__all__ = ["PIBT"]
