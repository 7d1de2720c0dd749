"""PIBT's swap rule (Okumura, 2023).

Two agents that must pass each other in a corridor would push each other back and forth for ever. So one
backs away to the nearest junction and pulls the other along. Both tests walk the corridor on paper.
"""

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import subkernel
from planners.classical.roadmap import NOWHERE
from planners.classical.team import NOBODY, Team

_JUNCTION = -2


@subkernel
def _is_dead_end(team: Team, vertex: int) -> bool:
    ways = 0
    for action in range(1, team.moves.shape[1]):
        if team.moves[vertex, action].aim != NOWHERE:
            ways += 1
    return ways <= 1


@subkernel
def _onward(team: Team, standing: IntArray, behind: int, vertex: int) -> int:
    """The one way on from `vertex`, or NOWHERE, or _JUNCTION. A pocket that someone is home in is no way."""
    found = NOWHERE
    for action in range(1, team.moves.shape[1]):
        aim = team.moves[vertex, action].aim
        is_new = aim != NOWHERE and aim != behind and aim != found
        if not is_new:
            continue
        is_home = standing[aim] != NOBODY and team.goals[standing[aim]] == aim
        if not (is_home and _is_dead_end(team, aim)):
            if found != NOWHERE:
                return _JUNCTION
            found = aim
    return found


@subkernel
def _must_pass(team: Team, standing: IntArray, agents: tuple[int, int], back: int, front: int) -> bool:
    """Whether it is futile for the first agent, on `back`, to push the second, on `front`."""
    pusher, pushed = agents
    while team.cost_to_go[pusher, front] < team.cost_to_go[pusher, back]:
        onward = _onward(team, standing, back, front)
        if onward == _JUNCTION:
            return False
        if onward == NOWHERE:
            break
        back = front
        front = onward
    pushed_wants_back = team.cost_to_go[pushed, back] < team.cost_to_go[pushed, front]
    pusher_wants_on = team.cost_to_go[pusher, front] < team.cost_to_go[pusher, back]
    return pushed_wants_back and (pusher_wants_on or back == team.goals[pusher])


@subkernel
def _junction_behind(team: Team, standing: IntArray, vertex: int, facing: int) -> bool:
    """Whether backing away from `facing` leads to a junction."""
    for _ in range(len(standing)):  # The corridor may be a ring.
        onward = _onward(team, standing, facing, vertex)
        if onward < 0:
            return onward == _JUNCTION
        facing = vertex
        vertex = onward
    return False


@subkernel
def swap_partner(team: Team, standing: IntArray, vertex: int, wanted: int, can_pull_ahead: bool) -> int:
    """Whom the agent on `vertex` should let past before it goes to `wanted`, or NOBODY."""
    agent = standing[vertex]
    if wanted == vertex:
        return NOBODY
    for action in range(1, team.moves.shape[1]):
        beside = team.moves[vertex, action].aim
        if beside == NOWHERE or standing[beside] == NOBODY or (beside == wanted and not can_pull_ahead):
            continue
        # Either the agent would push the one ahead, or one beside it would follow and then push it.
        other = standing[beside]
        agents = (agent, other) if beside == wanted else (other, agent)
        if _must_pass(team, standing, agents, vertex, wanted):
            return other if _junction_behind(team, standing, vertex, wanted) else NOBODY
    return NOBODY
