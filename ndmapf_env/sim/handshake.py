"""The handshake, which prevents collisions by messages between neighbours.

Each agent announces a move. In each round, a move is granted if no agent in transit and no granted move can
end where it can, nobody stays there, and no rival of the same round has a higher priority. docs/messages.md
has the proof.

Unlike under right of way, an agent may follow one that is sure to leave, and yields only to those that want
the same cell. An agent's round is decided by agents within two steps of it, or four with wrong turns.
"""

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.right_of_way import DIRECTIONS, GridTables, has, tie_breaker

ROUNDS = 4

# What is known of a vertex, as bits. From _WANTED on, there is one for each priority.
_CLAIMED, _HELD, _WANTED = 1, 2, 4
# An agent's `forbidden` during the rounds. It ends as _GRANTED, or as _REFUSED with a bit for each action.
_GRANTED, _ELIGIBLE, _WINNING, _REFUSED = 0, 2, 4, 0b11111


@subkernel
def _marks_ahead(grid_tables: GridTables, marks: IntArray, agent: Records) -> int:
    """Return the marks of all vertices to which the agent's action can take it."""
    found = 0
    for direction in range(1, DIRECTIONS):
        if has(grid_tables.landings[agent.vertex, agent.action], direction):
            found |= marks[grid_tables.neighbours[agent.vertex, direction]]
    return found


@subkernel
def _mark(grid_tables: GridTables, marks: IntArray, agent: Records, kept: int, added: int) -> None:
    """Change the marks of all vertices on which the agent's action can end."""
    for direction in range(DIRECTIONS):
        if has(grid_tables.landings[agent.vertex, agent.action], direction):
            landing = grid_tables.neighbours[agent.vertex, direction]
            marks[landing] = marks[landing] & kept | (added & ~_CLAIMED if direction == WAIT else added)


@subkernel
def _play_round(grid_tables: GridTables, marks: IntArray, agents: Records, time: int) -> bool:
    """Return whether a move was granted."""
    for agent in agents:
        if agent.forbidden and not _marks_ahead(grid_tables, marks, agent) & (_CLAIMED | _HELD):
            agent.forbidden = _ELIGIBLE
            _mark(grid_tables, marks, agent, -1, _WANTED << tie_breaker(grid_tables, agent.vertex, time))
    for agent in agents:
        if agent.forbidden == _ELIGIBLE:
            higher = 2 * _WANTED << tie_breaker(grid_tables, agent.vertex, time)
            agent.forbidden = _WINNING if _marks_ahead(grid_tables, marks, agent) < higher else _ELIGIBLE
    has_granted = False
    for agent in agents:
        if agent.forbidden == _WINNING:
            _mark(grid_tables, marks, agent, _CLAIMED | _HELD, _CLAIMED)
            if not has(grid_tables.landings[agent.vertex, agent.action], WAIT):
                marks[agent.vertex] &= ~_HELD
            agent.forbidden = _GRANTED
            has_granted = True
        elif agent.forbidden == _ELIGIBLE:
            _mark(grid_tables, marks, agent, _CLAIMED | _HELD, 0)
            agent.forbidden = _REFUSED
    return has_granted


@subkernel
def shake_hands(grid_tables: GridTables, marks: IntArray, agents: Records, time: int) -> None:
    """Set each agent's `forbidden` to 0 unless its move is refused. `marks` is scratch, zero between uses.

    An agent's `action` is the one that it announces, or in transit the one that it has begun.
    """
    for agent in agents:
        if agent.gone:
            agent.action, agent.forbidden = WAIT, _GRANTED
            continue
        landings = grid_tables.landings[agent.vertex, agent.action]
        agent.forbidden = _REFUSED if agent.elapsed == 0 and landings else _GRANTED
        if agent.elapsed == 0 or has(landings, WAIT):
            marks[agent.vertex] |= _HELD
        if agent.elapsed > 0:
            _mark(grid_tables, marks, agent, -1, _CLAIMED)
    for _ in range(ROUNDS):
        if not _play_round(grid_tables, marks, agents, time):
            break
    for agent in agents:
        marks[agent.vertex] = 0
        _mark(grid_tables, marks, agent, 0, 0)
