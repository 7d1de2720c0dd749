"""Everything that plays the env through `act(obs)`, and a validator for what the planners return."""

from planners.budget import PlanningFailed
from planners.local.pogema import PogemaAgent
from planners.local.right_of_way import RightOfWay
from planners.offline.dpcbs import DeltaPolicyCBS
from planners.offline.independent import Independent
from planners.offline.krobust import KRobustCBS
from planners.offline.lns.planner import PolicyLNS
from planners.solution import Solution
from planners.team.lacam import LaCAM
from planners.team.pibt import PIBT
from planners.team.shield import Shielded
from planners.validation import validate

__all__ = [
    "PIBT",
    "DeltaPolicyCBS",
    "Independent",
    "KRobustCBS",
    "LaCAM",
    "PlanningFailed",
    "PogemaAgent",
    "PolicyLNS",
    "RightOfWay",
    "Shielded",
    "Solution",
    "validate",
]
