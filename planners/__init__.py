"""Everything that plays the env through `act(obs)`, and a validator for what the planners return."""

from planners.budget import PlanningFailed
from planners.following.planner import FollowPlan
from planners.local.pogema import PogemaAgent
from planners.local.reactive import Reactive
from planners.local.right_of_way import RightOfWay
from planners.messages.handshake import Handshake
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
    "FollowPlan",
    "Handshake",
    "Independent",
    "KRobustCBS",
    "LaCAM",
    "PlanningFailed",
    "PogemaAgent",
    "PolicyLNS",
    "Reactive",
    "RightOfWay",
    "Shielded",
    "Solution",
    "validate",
]
