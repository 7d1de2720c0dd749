"""Everything that plays the env through `act(obs)`, and a validator for what the planners return."""

from planners.budget import PlanningFailed
from planners.dpcbs import DeltaPolicyCBS
from planners.independent import Independent
from planners.krobust import KRobustCBS
from planners.lns.planner import PolicyLNS
from planners.local.right_of_way import RightOfWay
from planners.online.lacam import LaCAM
from planners.online.pibt import PIBT
from planners.online.shield import Shielded
from planners.solution import Solution
from planners.validation import validate

__all__ = [
    "PIBT",
    "DeltaPolicyCBS",
    "Independent",
    "KRobustCBS",
    "LaCAM",
    "PlanningFailed",
    "PolicyLNS",
    "RightOfWay",
    "Shielded",
    "Solution",
    "validate",
]
