"""PIBT's swap rule (Okumura, 2023).

Two agents that must pass each other in a corridor would push each other back and forth for ever. So one backs
away to the nearest junction and pulls the other along. Both tests simulate the way through the corridor.
"""

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import subkernel
from planners.classical.instance import NOBODY, MoveTables
from planners.classical.move_tables import NOWHERE

_JUNCTION = -2


@subkernel
def _is_dead_end(tables: MoveTables, vertex: int) -> bool:
    degree = 0
    for action in range(1, tables.moves.shape[1]):
        if tables.moves[vertex, action].aim != NOWHERE:
            degree += 1
    return degree <= 1


@subkernel
def _onward(tables: MoveTables, standing: IntArray, behind: int, vertex: int) -> int:
    """Return the only exit from `vertex`, or NOWHERE, or _JUNCTION.

    A dead end that holds an agent at its goal is no exit.
    """
    found = NOWHERE
    for action in range(1, tables.moves.shape[1]):
        aim = tables.moves[vertex, action].aim
        is_new = aim != NOWHERE and aim != behind and aim != found
        if not is_new:
            continue
        is_at_goal = standing[aim] != NOBODY and tables.goals[standing[aim]] == aim
        if not (is_at_goal and _is_dead_end(tables, aim)):
            if found != NOWHERE:
                return _JUNCTION
            found = aim
    return found


@subkernel
def _must_pass(
    tables: MoveTables, standing: IntArray, agents: tuple[int, int], back: int, front: int
) -> bool:
    """Return whether it is futile for the first agent, on `back`, to push the second, on `front`."""
    pusher, pushed = agents
    while tables.cost_to_go[pusher, front] < tables.cost_to_go[pusher, back]:
        onward = _onward(tables, standing, back, front)
        if onward == _JUNCTION:
            return False
        if onward == NOWHERE:
            break
        back = front
        front = onward
    pushed_wants_back = tables.cost_to_go[pushed, back] < tables.cost_to_go[pushed, front]
    pusher_wants_on = tables.cost_to_go[pusher, front] < tables.cost_to_go[pusher, back]
    return pushed_wants_back and (pusher_wants_on or back == tables.goals[pusher])


@subkernel
def _junction_behind(tables: MoveTables, standing: IntArray, vertex: int, facing: int) -> bool:
    """Return whether backing away from `facing` leads to a junction."""
    for _ in range(len(standing)):  # The corridor may be a ring.
        onward = _onward(tables, standing, facing, vertex)
        if onward < 0:
            return onward == _JUNCTION
        facing = vertex
        vertex = onward
    return False


@subkernel
def swap_partner(
    tables: MoveTables, standing: IntArray, vertex: int, wanted: int, can_pull_ahead: bool
) -> int:
    """Return whom the agent on `vertex` should let past before it goes to `wanted`, or NOBODY."""
    agent = standing[vertex]
    if wanted == vertex:
        return NOBODY
    for action in range(1, tables.moves.shape[1]):
        beside = tables.moves[vertex, action].aim
        if beside == NOWHERE or standing[beside] == NOBODY or (beside == wanted and not can_pull_ahead):
            continue
        # Either the agent would push the one ahead, or one beside it would follow and then push it.
        other = standing[beside]
        agents = (agent, other) if beside == wanted else (other, agent)
        if _must_pass(tables, standing, agents, vertex, wanted):
            return other if _junction_behind(tables, standing, vertex, wanted) else NOBODY
    return NOBODY
