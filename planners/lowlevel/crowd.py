"""The released name of the conflict-avoidance table, which earlier manuals use."""

from planners.lowlevel.conflict_avoidance import ConflictAvoidanceTable as Crowd

__all__ = ["Crowd"]
