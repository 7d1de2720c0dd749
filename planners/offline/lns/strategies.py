"""The ways in which the penalty method replans a group."""

from typing import NamedTuple

from planners.bounds import RiskLimit
from planners.lowlevel.solver import LowLevelSolver

HIGHEST_PENALTY = 1e154  # Dense routes keep what is possible at a mass of 1e-150 or more.
_EVERYONE = 20  # Up to this many agents also plan anew all together.


class Strategy(NamedTuple):
    """The settings for replanning one group."""

    sizes: tuple[int, ...]
    first_penalties: tuple[float, float]  # the least and the most
    factor: float  # The penalty rises by this factor or this power, whichever is more.
    power: float
    detour: int  # the steps that a path may be longer than the shortest
    slack: int  # the moves by which the group may end later than it does
    afresh: bool  # Otherwise it begins from the policies that it has.


_AT_THE_TOP = (HIGHEST_PENALTY, HIGHEST_PENALTY)
_QUICK_STRATEGIES = (
    Strategy((1,), _AT_THE_TOP, factor=2, power=2, detour=2, slack=3, afresh=False),
    Strategy((2, 3), (1, 20), factor=2, power=2, detour=2, slack=3, afresh=False),
    Strategy((4, 6), (1, 20), factor=2, power=2, detour=2, slack=3, afresh=False),
    Strategy((1, 2, 3), (1, 20), factor=2, power=2, detour=8, slack=10, afresh=False),
)
_THOROUGH_STRATEGIES = (  # With a risk the states are too many for these.
    Strategy((2, 3, 4), (1, 20), factor=2, power=2, detour=4, slack=4, afresh=True),
    Strategy((3, 4, 6), (0.3, 10), factor=1.5, power=1.3, detour=12, slack=12, afresh=False),
)
_ALL_TOGETHER = Strategy((_EVERYONE,), (0.2, 0.5), factor=1.35, power=1.15, detour=12, slack=25, afresh=True)
# With wrong turns there is no good plan to begin from, so groups change more at a time.
_WRONG_TURN_STRATEGIES = (
    Strategy((2, 3, 4), (1, 200), factor=5, power=1, detour=4, slack=3, afresh=True),
    Strategy((2, 3, 4), (1, 200), factor=5, power=1, detour=4, slack=3, afresh=False),
    Strategy((4, 6, 8), (1, 100), factor=3, power=1, detour=4, slack=6, afresh=True),
)
RESTART = Strategy((), (1, 100), factor=3, power=1, detour=12, slack=25, afresh=True)


def strategies_for(low_level: LowLevelSolver, limit: RiskLimit) -> tuple[Strategy, ...]:
    all_together = (_ALL_TOGETHER,) if len(low_level.starts) <= _EVERYONE else ()
    if low_level.graph.has_wrong_turns:
        return _WRONG_TURN_STRATEGIES + all_together
    return _QUICK_STRATEGIES + (() if limit.probability else _THOROUGH_STRATEGIES + all_together)
