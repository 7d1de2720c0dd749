"""The deadlock mask for wrong turns: the cells beside an agent on which it would be part of a permanent
deadlock.
"""

from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.sim.right_of_way import DIRECTIONS, NONE_UNSEEN, LocalView, has, is_taken, looks_open
from planners.classical.deadlocks import find_deadlocks, is_deadlocked, occupy, vacate
from planners.classical.instance import NOBODY
from planners.local.careful.known_map import MapTables
from planners.local.careful.local_paths import LocalPaths
from planners.local.egocentric import CENTRE

_MEETING_STEPS = 3  # Two agents this far apart can both move, and land side by side.
_TRANSIT_STEPS = 4  # Further out, the view does not show who can land on a cell.


@subkernel
def _hold_others(map_tables: MapTables, local_view: LocalView, local_paths: LocalPaths, reached: int) -> int:
    """Occupy the other agents' vertices, and return their count.

    An agent is identified by the number of its cell.
    """
    count = 0
    for cell in local_paths.reached[1:reached]:
        vertex = local_paths.vertex[cell]
        is_near = local_paths.steps[cell] <= _TRANSIT_STEPS
        if local_view.agents[cell] > 0 or (is_near and is_taken(local_view, vertex, cell)):
            count = occupy(map_tables.occupancy, count, vertex, cell, local_view.agents[cell] == 0.5)
    return count


@subkernel
def _hold_next_landings(
    map_tables: MapTables, local_view: LocalView, local_paths: LocalPaths, reached: int, count: int
) -> int:
    """Occupy the vertices that others may move to.

    Of two agents that could land side by side, one allows for the other's move.
    """
    for cell in local_paths.reached[1:reached]:
        vertex = local_paths.vertex[cell]
        if local_paths.steps[cell] != _MEETING_STEPS or local_view.agents[cell] == 0:
            continue
        for action in range(1, DIRECTIONS):
            if not looks_open(local_view, vertex, cell, action, NONE_UNSEEN):
                continue
            for direction in range(1, DIRECTIONS):
                if has(map_tables.grid_tables.landings[vertex, action], direction):
                    count = occupy(
                        map_tables.occupancy,
                        count,
                        map_tables.grid_tables.neighbours[vertex, direction],
                        cell,
                        False,
                    )
    return count


@subkernel
def _deadlock_directions(map_tables: MapTables, vertex: int, goal: int, count: int) -> int:
    deadlocked = 0
    for direction in range(DIRECTIONS):
        landing = map_tables.grid_tables.neighbours[vertex, direction]
        if landing >= 0 and map_tables.occupancy.occupant[landing] == NOBODY:
            occupy(map_tables.occupancy, count, landing, CENTRE, landing == goal)
            find_deadlocks(map_tables.outcomes, map_tables.occupancy, count + 1)
            if is_deadlocked(map_tables.occupancy, landing):
                deadlocked |= 1 << direction
            vacate(map_tables.occupancy, count, count + 1)
    return deadlocked


@subkernel
def deadlock_directions(
    map_tables: MapTables, local_view: LocalView, local_paths: LocalPaths, reached: int, goal: int
) -> tuple[int, int]:
    """Return the directions that deadlock if the others stay where they are, and if they may move too.

    The second allows for their moves only in every other step, by the colour of the agent's cell on a
    chessboard. So of two agents that could land side by side, one is free to go.
    """
    vertex = local_paths.vertex[CENTRE]
    count = _hold_others(map_tables, local_view, local_paths, reached)
    if_they_stay = _deadlock_directions(map_tables, vertex, goal, count)
    if_they_move = if_they_stay
    if (map_tables.chessboard[vertex] + local_view.time) % 2 == 0:
        count = _hold_next_landings(map_tables, local_view, local_paths, reached, count)
        if_they_move |= _deadlock_directions(map_tables, vertex, goal, count)
    vacate(map_tables.occupancy, 0, count)
    return if_they_stay, if_they_move
