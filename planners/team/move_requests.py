"""Playing a controller that is made for delays where moves can fail, or agents must turn.

Such a controller lets an agent follow closely, or push the agent ahead, and both are unsafe if that one may
not leave. So each move that it chooses becomes a *request*. The move begins once its landings are really
free, and is repeated until it succeeds. Meanwhile the controller takes the agent to be in transit, so to it
all this looks like a delay. The idea of requests that last over several steps is from Causal-PIBT (Okumura
et al., 2021). An agent that must turn does so while its request waits.

A request waits only for one that was made no later. Where moves can fail the controller makes no rotations,
and elsewhere they begin once all have turned. So no request waits for ever.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray, Records
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import turns
from planners.classical.instance import NOBODY, MoveTables, counts_turns, is_gone

_REQUEST = np.dtype(
    [
        ("origin", "i4"),
        ("action", "i4"),  # WAIT if the agent has no request
        ("is_shared", "?"),  # whether it has waited for another request, or another for it
    ],
    align=True,
)


class _State(NamedTuple):
    requests: Records  # (agent,) of _REQUEST
    holder: IntArray  # (vertex,): who stands there or may stay there; NOBODY between uses
    headings: IntArray  # (agent,)


@subkernel
def _landings(tables: MoveTables, origin: int, action: int) -> tuple[int, int]:
    """Return the span of the landings that must be free for a move. A wait needs none."""
    move = tables.moves[origin, action]
    return move.first, move.first if action == WAIT else move.last


@subkernel
def _set_holders(tables: MoveTables, state: _State, vertices: IntArray, in_transit: BoolArray) -> None:
    for agent, vertex in enumerate(vertices):
        own = state.requests[agent]
        stays = not in_transit[agent] or own.action == WAIT or tables.moves[vertex, own.action].may_stay
        if stays and not is_gone(tables, agent, vertex):
            state.holder[vertex] = agent


@kernel
def _update(
    tables: MoveTables, state: _State, vertices: IntArray, in_transit: BoolArray, busy: BoolArray
) -> None:
    """Drop the requests that are done or needless, and find the agents that cannot choose."""
    for agent, own in enumerate(state.requests):
        if vertices[agent] != own.origin or not (own.is_shared or in_transit[agent]):
            own.action = WAIT
    _set_holders(tables, state, vertices, in_transit)
    # An agent that acts against its request, or a wrong model, can leave others waiting in vain.
    has_changed = True
    while has_changed:
        has_changed = False
        for agent, own in enumerate(state.requests):
            first, last = _landings(tables, own.origin, WAIT if in_transit[agent] else own.action)
            for landing in tables.landings[first:last]:
                ahead = state.holder[landing.vertex]
                if ahead != NOBODY and state.requests[ahead].action == WAIT and not in_transit[ahead]:
                    own.action = WAIT
                    has_changed = True
    for agent, vertex in enumerate(vertices):
        busy[agent] = in_transit[agent] or state.requests[agent].action != WAIT
        state.holder[vertex] = NOBODY


@kernel
def _begin(
    tables: MoveTables, state: _State, vertices: IntArray, in_transit: BoolArray, actions: IntArray
) -> None:
    """Turn the chosen `actions` into requests, and replace them by the moves that can begin."""
    requests = state.requests
    for agent, own in enumerate(requests):
        if actions[agent] != WAIT:
            own.origin = vertices[agent]
            own.action = actions[agent]
            own.is_shared = False
        actions[agent] = WAIT if in_transit[agent] or turns(state.headings[agent], own.action) else own.action
    _set_holders(tables, state, vertices, in_transit)
    has_changed = True
    while has_changed:
        has_changed = False
        for agent, own in enumerate(requests):
            first, last = _landings(tables, own.origin, actions[agent])
            for landing in tables.landings[first:last]:
                ahead = state.holder[landing.vertex]
                if ahead not in (NOBODY, agent) and tables.moves[landing.vertex, actions[ahead]].may_stay:
                    own.is_shared = requests[ahead].is_shared = True
                    actions[agent] = WAIT
                    has_changed = True
    for agent, own in enumerate(requests):
        state.holder[vertices[agent]] = NOBODY
        if not in_transit[agent] and turns(state.headings[agent], own.action):
            actions[agent] = own.action


_pinned_update = Pinned(_update)
_pinned_begin = Pinned(_begin)


class MoveRequests:
    """Keeps the requests of one episode. The `tables` are `without_failures`.

    Unless they have retries or turns, it changes nothing. The caller keeps `headings` up to date.
    """

    def __init__(self, tables: MoveTables, headings: IntArray) -> None:
        self._tables = tables
        self._state: _State | None = None
        if tables.has_retries or counts_turns(tables):
            holder = np.full(len(tables.moves), NOBODY, np.int32)
            self._state = _State(np.zeros(len(tables.goals), _REQUEST), holder, headings)

    def clear(self) -> None:
        if self._state is not None:
            self._state.requests["action"] = WAIT

    @property
    def are_open(self) -> bool:
        """Whether some requests depend on each other, as of the latest call of `busy`."""
        requests = None if self._state is None else self._state.requests
        return requests is not None and bool((requests["is_shared"] & (requests["action"] != WAIT)).any())

    def busy(self, vertices: IntArray, in_transit: BoolArray) -> BoolArray:
        """Return the agents that the controller must take to be in transit. Call it once in each step."""
        if self._state is None:
            return in_transit
        busy = np.empty(len(vertices), bool)
        _pinned_update(self._tables, self._state, vertices, in_transit, busy)
        return busy

    def granted(self, vertices: IntArray, in_transit: BoolArray, actions: IntArray) -> IntArray:
        """Take the controller's actions, in which busy agents wait, and return those for the env."""
        if self._state is not None:
            _pinned_begin(self._tables, self._state, vertices, in_transit, actions)
        return actions
