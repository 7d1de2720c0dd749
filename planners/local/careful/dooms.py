"""With wrong turns: the cells beside an agent on which it would be part of a clump that lasts for good."""

from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.sim.right_of_way import DIRECTIONS, NONE_UNSEEN, Scene, has, is_taken, looks_open
from planners.classical.clumps import find_clumps, hold, is_doomed, let_go
from planners.classical.team import NOBODY
from planners.local.careful.known_map import Chart
from planners.local.careful.ways import Ways
from planners.local.surroundings import CENTRE

_MEETING_STEPS = 3  # Two agents this far apart can both move, and land side by side.
_TRANSIT_STEPS = 4  # Further out, the view does not show who can land on a cell.


@subkernel
def _hold_others(chart: Chart, scene: Scene, ways: Ways, reached: int) -> int:
    """An agent goes by the number of its cell. Returns the count of holdings."""
    count = 0
    for cell in ways.reached[1:reached]:
        vertex = ways.vertex[cell]
        is_near = ways.steps[cell] <= _TRANSIT_STEPS
        if scene.agents[cell] > 0 or (is_near and is_taken(scene, vertex, cell)):
            count = hold(chart.holdings, count, vertex, cell, scene.agents[cell] == 0.5)
    return count


@subkernel
def _hold_next_landings(chart: Chart, scene: Scene, ways: Ways, reached: int, count: int) -> int:
    """Of two agents that could land side by side, one allows for the other's move."""
    for cell in ways.reached[1:reached]:
        vertex = ways.vertex[cell]
        if ways.steps[cell] != _MEETING_STEPS or scene.agents[cell] == 0:
            continue
        for action in range(1, DIRECTIONS):
            if not looks_open(scene, vertex, cell, action, NONE_UNSEEN):
                continue
            for direction in range(1, DIRECTIONS):
                if has(chart.roads.landings[vertex, action], direction):
                    count = hold(
                        chart.holdings, count, chart.roads.neighbours[vertex, direction], cell, False
                    )
    return count


@subkernel
def _doomed_directions(chart: Chart, vertex: int, goal: int, count: int) -> int:
    doomed = 0
    for direction in range(DIRECTIONS):
        landing = chart.roads.neighbours[vertex, direction]
        if landing >= 0 and chart.holdings.holder[landing] == NOBODY:
            hold(chart.holdings, count, landing, CENTRE, landing == goal)
            find_clumps(chart.outcomes, chart.holdings, count + 1)
            if is_doomed(chart.holdings, landing):
                doomed |= 1 << direction
            let_go(chart.holdings, count, count + 1)
    return doomed


@subkernel
def doomed_directions(chart: Chart, scene: Scene, ways: Ways, reached: int, goal: int) -> tuple[int, int]:
    """Two sets of directions: if the others stay where they are, and if they may move as well.

    The second allows for their moves only in every other step, by the colour of the agent's cell on a
    chessboard. So of two agents that could land side by side, one is free to go.
    """
    vertex = ways.vertex[CENTRE]
    count = _hold_others(chart, scene, ways, reached)
    if_they_stay = _doomed_directions(chart, vertex, goal, count)
    if_they_move = if_they_stay
    if (chart.chessboard[vertex] + scene.time) % 2 == 0:
        count = _hold_next_landings(chart, scene, ways, reached, count)
        if_they_move |= _doomed_directions(chart, vertex, goal, count)
    let_go(chart.holdings, 0, count)
    return if_they_stay, if_they_move
