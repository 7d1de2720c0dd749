"""The generalist's egocentric features: what an agent's view says about the cells that it can walk to.

Three things make them small, and the same on every kind of map. Cells behind walls are left out. The view is
rotated and mirrored so that the agent's best move leads up. And each of the four moves has a trail of
features, which follows a corridor around its bends, and the least cost-to-go where there is a choice.

Two cases need no network. An agent at its goal is inactive unless a moving agent is near. And an agent with
nobody near it is only allowed the moves that take it closer to its goal.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.checks import InputError
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, OBSTACLES, RISKY, TRANSIT
from ndmapf_env.sim.right_of_way import BEARINGS

ACTIONS = 5
NEVER = -20.0
"""The log-probability of an action that is ruled out. A shield may still fall back on it."""

_RADIUS = 5
SIDE = 2 * _RADIUS + 1
CELLS = SIDE * SIDE
VIEW_SHAPE = (6, SIDE, SIDE)
CENTRE = CELLS // 2
_NOWHERE = _UNREACHED = -1

_NEAR_STEPS = 3
_REACH = 6  # steps; cells that are further to walk to look like walls
_PATCH_RADIUS = 4
_PATCH_FEATURES = 6
_CORE_RADIUS = 2
_CORE_FEATURES = 3
_TRAIL_STEPS = 7
_TRAIL_FEATURES = 7
_OWN_FEATURES = 13
STRONG = 2  # in place of 1, for features that are seldom there
_EQUAL_COSTS = 1e-3

MOVES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])  # (action, 2), as (down, right)
_UP, _DOWN, _LEFT, _RIGHT = range(1, 5)

# A *frame* says which action each of the network's five stands for. Odd frames are mirrored.
_FRAMES = np.array(
    [
        (0, _UP, _DOWN, _LEFT, _RIGHT),
        (0, _UP, _DOWN, _RIGHT, _LEFT),
        (0, _DOWN, _UP, _RIGHT, _LEFT),
        (0, _DOWN, _UP, _LEFT, _RIGHT),
        (0, _LEFT, _RIGHT, _DOWN, _UP),
        (0, _LEFT, _RIGHT, _UP, _DOWN),
        (0, _RIGHT, _LEFT, _UP, _DOWN),
        (0, _RIGHT, _LEFT, _DOWN, _UP),
    ]
)
_RESTING = -1  # in place of a frame


def _diamond(radius: int) -> IntArray:
    """Return the view's cells within this many steps on an open floor, in each frame's order, as (frame,
    cell).
    """
    span = range(-radius, radius + 1)
    offsets = np.array([(down, right) for down in span for right in span if abs(down) + abs(right) <= radius])
    turned = offsets @ MOVES[_FRAMES[:, [_DOWN, _RIGHT]]]
    return CENTRE + turned @ (SIDE, 1)


def _neighbours() -> IntArray:
    """Return each cell's neighbours as (cell, action), with _NOWHERE beyond the view."""
    cells = np.stack(np.divmod(np.arange(CELLS), SIDE), axis=1)
    aims = cells[:, None] + MOVES
    return np.where(((aims >= 0) & (aims < SIDE)).all(axis=2), aims @ (SIDE, 1), _NOWHERE)


_PATCH, _CORE, _NEAR = map(_diamond, (_PATCH_RADIUS, _CORE_RADIUS, _NEAR_STEPS))
NEIGHBOURS = _neighbours()
_CORE_BEGINS = _PATCH.shape[1] * _PATCH_FEATURES
_TRAILS_BEGIN = _CORE_BEGINS + _CORE.shape[1] * _CORE_FEATURES
_OWN_BEGIN = _TRAILS_BEGIN + 4 * _TRAIL_STEPS * _TRAIL_FEATURES
SIZE = _OWN_BEGIN + _OWN_FEATURES + 1


class _Switch(NamedTuple):
    feature: int
    value: float  # when it is on


SHIELDED = _Switch(SIZE - 1, 4.0)


class _Given(NamedTuple):
    views: FloatArray  # (agent, channel, cell)
    goal_offsets: FloatArray  # (agent, 2)
    masks: BoolArray  # (agent, action)


class _Found(NamedTuple):
    frames: IntArray  # (agent,)
    allowed: BoolArray  # (active agent, action)
    features: FloatArray  # (active agent, SIZE)


class _BreadthFirst(NamedTuple):
    """Scratch for the breadth-first search from the centre."""

    steps: IntArray  # (cell,): or _UNREACHED
    first_move: IntArray  # (cell,)
    queue: IntArray


class _OrientedView(NamedTuple):
    planes: FloatArray  # the view, as (channel, cell)
    frame: int
    per_move: float  # turns the view's costs into moves


@subkernel
def _is_free(view: FloatArray, cell: int) -> bool:
    return cell != _NOWHERE and view[OBSTACLES, cell] == 0


@subkernel
def _is_busy(view: FloatArray, cell: int) -> bool:
    """Return whether an agent that is under way stands there, or is about to."""
    return view[AGENTS, cell] == 1 or view[TRANSIT, cell] == 1


@subkernel
def has_active_neighbour(view: FloatArray) -> bool:
    """Return whether an agent that is not at its goal is near. This quick test ignores walls."""
    found = False
    for cell in _NEAR[0]:
        found |= (view[AGENTS, cell] == 1) | (view[TRANSIT, cell] == 1)
    return found


@subkernel
def _explore(view: FloatArray, is_at_goal: bool, walk: _BreadthFirst) -> int:
    """Return the first move towards the nearest busy cell. It is _NOWHERE for an agent that may rest."""
    for cell in range(len(walk.steps)):
        walk.steps[cell] = _UNREACHED
    walk.steps[CENTRE] = 0
    walk.first_move[CENTRE] = _UP
    walk.queue[0] = CENTRE
    done = 0
    count = 1
    facing = _NOWHERE if is_at_goal else _UP
    while done < count and walk.steps[walk.queue[done]] < _REACH:
        cell = walk.queue[done]
        done += 1
        if facing == _NOWHERE and walk.steps[cell] > _NEAR_STEPS:
            break
        if facing == _NOWHERE and _is_busy(view, cell):
            facing = walk.first_move[cell]
        for action in range(1, len(MOVES)):
            aim = NEIGHBOURS[cell, action]
            if _is_free(view, aim) and walk.steps[aim] == _UNREACHED:
                walk.steps[aim] = walk.steps[cell] + 1
                walk.first_move[aim] = action if cell == CENTRE else walk.first_move[cell]
                walk.queue[count] = aim
                count += 1
    return facing


@subkernel
def _along(action: int, offset: Array) -> float:
    return MOVES[action, 0] * offset[0] + MOVES[action, 1] * offset[1]


@subkernel
def _is_better(view: FloatArray, goal_offset: FloatArray, action: int, rival: int) -> bool:
    """Compare two actions by the cost-to-go, and among equals by the direction of the goal."""
    own, other = view[COST_TO_GO, NEIGHBOURS[CENTRE, action]], view[COST_TO_GO, NEIGHBOURS[CENTRE, rival]]
    if abs(own - other) > _EQUAL_COSTS:
        return own < other
    return _along(action, goal_offset) > _along(rival, goal_offset)


@subkernel
def _frame(view: FloatArray, goal_offset: FloatArray, is_at_goal: bool, forward: int) -> int:
    """Choose the frame.

    Up is the best move, or at the goal the direction of the nearest agent. Right is the better side.
    """
    if not is_at_goal:
        for action in range(1, len(MOVES)):
            if _is_better(view, goal_offset, action, forward):
                forward = action
    frame = 2 * (forward - 1)
    return frame + _is_better(view, goal_offset, _FRAMES[frame, _LEFT], _FRAMES[frame, _RIGHT])


@subkernel
def _cost_of_a_move(view: FloatArray) -> float:
    """Return the cost of one move in the view's units, which is the steepest change to a neighbour."""
    steepest = 1e-6
    for action in range(1, len(MOVES)):
        aim = NEIGHBOURS[CENTRE, action]
        if _is_free(view, aim):
            steepest = max(steepest, abs(view[COST_TO_GO, aim]))
    return steepest


@subkernel
def _bearing(view: FloatArray, cell: int, action: int) -> float:
    """Return 1 if that agent's goal lies in this direction, -1 if in the opposite one, and else 0."""
    return _along(action, BEARINGS[min(max(int(view[BEARING, cell] * 8), 0), 8)])


@subkernel
def _write_patch(oriented: _OrientedView, walk: _BreadthFirst, out: FloatArray) -> None:
    view, frame = oriented.planes, oriented.frame
    for number in range(_PATCH.shape[1]):
        cell = _PATCH[frame, number]
        at = number * _PATCH_FEATURES
        if walk.steps[cell] != _UNREACHED:
            out[at] = 1
            out[at + 1] = view[COST_TO_GO, cell] * oriented.per_move / max(walk.steps[cell], 1)
            out[at + 2] = STRONG * _is_busy(view, cell)
            out[at + 3] = STRONG * (view[AGENTS, cell] == 0.5)
            out[at + 4] = STRONG * _bearing(view, cell, _FRAMES[frame, _UP])
            out[at + 5] = STRONG * _bearing(view, cell, _FRAMES[frame, _RIGHT])
    for number in range(_CORE.shape[1]):
        cell = _CORE[frame, number]
        at = _CORE_BEGINS + number * _CORE_FEATURES
        if walk.steps[cell] != _UNREACHED:
            out[at] = STRONG * (view[TRANSIT, cell] == 1)
            out[at + 1] = STRONG * (view[TRANSIT, cell] == 0.5)
            out[at + 2] = view[RISKY, cell]


@subkernel
def _exits(oriented: _OrientedView, behind: int, cell: int) -> tuple[int, int]:
    """Return the number of a cell's exits, and the cheapest one in sight.

    What lies beyond the view counts as free.
    """
    count = 0
    best = _NOWHERE
    least = np.inf
    for turned in range(1, len(MOVES)):
        action = _FRAMES[oriented.frame, turned]
        aim = NEIGHBOURS[cell, action]
        count += aim == _NOWHERE
        if aim != behind and _is_free(oriented.planes, aim):
            count += 1
            if aim != CENTRE and oriented.planes[COST_TO_GO, aim] < least - _EQUAL_COSTS:
                best = action
                least = oriented.planes[COST_TO_GO, aim]
    return count, best


@subkernel
def _write_trail(oriented: _OrientedView, action: int, out: FloatArray) -> None:
    view = oriented.planes
    behind = CENTRE
    for at in range(0, _TRAIL_STEPS * _TRAIL_FEATURES, _TRAIL_FEATURES):
        if action == _NOWHERE or not _is_free(view, NEIGHBOURS[behind, action]):
            return
        cell = NEIGHBOURS[behind, action]
        exits, onward = _exits(oriented, behind, cell)
        out[at] = STRONG * (exits == 0)
        out[at + 1] = exits == 1
        out[at + 2] = exits > 1
        out[at + 3] = min(max((view[COST_TO_GO, cell] - view[COST_TO_GO, behind]) * oriented.per_move, -1), 1)
        out[at + 4] = STRONG * _is_busy(view, cell)
        out[at + 5] = STRONG * (view[AGENTS, cell] == 0.5)
        out[at + 6] = STRONG * _bearing(view, cell, action)
        behind = cell
        action = onward


@subkernel
def _write_own(oriented: _OrientedView, goal_offset: FloatArray, in_transit: bool, out: FloatArray) -> None:
    """Write the agent's own features. They include the frame, so that agents can agree on who gives way."""
    ahead = _along(_FRAMES[oriented.frame, _UP], goal_offset)
    aside = _along(_FRAMES[oriented.frame, _RIGHT], goal_offset)
    out[0] = min(max(ahead / 4, -1), 1)
    out[1] = min(max(aside / 4, -1), 1)
    out[2 + min(int(abs(ahead) + abs(aside)), 4)] = 1
    out[7 + oriented.frame // 2] = 1
    out[11] = 1 - 2 * (oriented.frame % 2)
    out[12] = STRONG * in_transit


@subkernel
def _is_alone(view: FloatArray, walk: _BreadthFirst) -> bool:
    alone = True
    for cell in _NEAR[0]:
        if 0 < walk.steps[cell] <= _NEAR_STEPS:
            alone &= view[AGENTS, cell] == 0 and view[TRANSIT, cell] == 0
    return alone and view[TRANSIT, CENTRE] < 1


@subkernel
def _write_allowed(oriented: _OrientedView, walk: _BreadthFirst, mask: BoolArray, out: BoolArray) -> None:
    costs = oriented.planes[COST_TO_GO]
    best = _FRAMES[oriented.frame, _UP]
    must_get_closer = mask[best] and costs[NEIGHBOURS[CENTRE, best]] < 0 and _is_alone(oriented.planes, walk)
    for turned, action in enumerate(_FRAMES[oriented.frame]):
        gets_closer = costs[NEIGHBOURS[CENTRE, action]] < 0
        out[turned] = (mask[action] or action == WAIT) and (gets_closer or not must_get_closer)


@kernel
def _describe(given: _Given, walk: _BreadthFirst, found: _Found) -> int:
    count = 0
    for agent, view in enumerate(given.views):
        goal_offset = given.goal_offsets[agent]
        mask = given.masks[agent]
        features = found.features[count]
        in_transit = not (mask[_UP] or mask[_DOWN] or mask[_LEFT] or mask[_RIGHT])
        # The blank rows of absent agents count as at the goal.
        is_at_goal = (
            goal_offset[0] == 0 and goal_offset[1] == 0 and not (in_transit and view[TRANSIT, CENTRE])
        )
        facing = (
            _explore(view, is_at_goal, walk) if not is_at_goal or has_active_neighbour(view) else _NOWHERE
        )
        found.frames[agent] = _RESTING
        if facing == _NOWHERE:
            continue
        frame = found.frames[agent] = _frame(view, goal_offset, is_at_goal, facing)
        oriented = _OrientedView(view, frame, 1 / _cost_of_a_move(view))
        for at in range(SIZE):
            features[at] = 0
        _write_patch(oriented, walk, features)
        for turned in range(1, ACTIONS):
            begin = _TRAILS_BEGIN + (turned - 1) * _TRAIL_STEPS * _TRAIL_FEATURES
            _write_trail(oriented, _FRAMES[frame, turned], features[begin:])
        _write_own(oriented, goal_offset, in_transit, features[_OWN_BEGIN:])
        _write_allowed(oriented, walk, mask, found.allowed[count])
        count += 1
    return count


class EgocentricFeatures(NamedTuple):
    """The features of the active agents, each in its own frame."""

    agents: int  # in all
    active: IntArray
    actions: IntArray  # (active agent, ACTIONS): what each of the network's actions stands for
    allowed: BoolArray  # (active agent, ACTIONS)
    features: FloatArray  # (active agent, SIZE)

    def set_shield_flags(self, is_shielded: Any) -> None:
        """Write whether each agent is under a shield. `is_shielded` is one flag, or one for each agent."""
        flags = np.broadcast_to(is_shielded, self.agents)[self.active]
        self.features[:, SHIELDED.feature] = SHIELDED.value * flags

    def log_probabilities(self, logits: FloatArray) -> FloatArray:
        by_action = np.where(self.allowed, logits, -np.inf).T.copy()  # NumPy is slow along a short last axis.
        by_action -= by_action.max(axis=0)
        return np.maximum(by_action - np.log(np.exp(by_action).sum(axis=0)), NEVER).T

    def for_everyone(self, scores: FloatArray, never: float = NEVER) -> FloatArray:
        """Return all agents' scores in the env's numbering, as (agent, action).

        An inactive agent's moves get `never`.
        """
        everyone = np.full((self.agents, ACTIONS), never)
        everyone[:, WAIT] = 0
        everyone[self.active[:, None], self.actions] = scores
        return everyone


def usual_views(views: Array) -> FloatArray:
    """Return the views at the usual radius. A wider view is cropped."""
    margin = views.shape[-1] // 2 - _RADIUS
    if views.ndim != 4 or margin < 0:
        raise InputError(
            f"The generalist and careful play on grids, with a view_radius of at least {_RADIUS}. "
            f"These views have the shape {views.shape[1:]}."
        )
    if margin:
        views = views[..., margin:-margin, margin:-margin].copy()
        views[:, COST_TO_GO] = (views[:, COST_TO_GO] * (1 + margin / _RADIUS)).clip(-1, 1)
    return np.require(views, np.float32, ["C", "W"])


def egocentric_features(obs: Mapping[str, Array], spare_features: int = 0) -> EgocentricFeatures:
    """Compute the features from observations whose first axis is the agent.

    The caller fills any spare features.
    """
    agents = len(obs["view"])
    offsets = np.require(obs["goal_offset"], np.float32, ["C", "W"])
    views = usual_views(obs["view"][:, : VIEW_SHAPE[0]]).reshape(agents, VIEW_SHAPE[0], CELLS)
    features = np.empty((agents, SIZE + spare_features), np.float32)
    found = _Found(np.empty(agents, np.int64), np.empty((agents, ACTIONS), bool), features)
    walk = _BreadthFirst(*np.empty((3, CELLS), np.int64))
    count = _describe(_Given(views, offsets, np.array(obs["action_mask"], bool, order="C")), walk, found)
    active = np.flatnonzero(found.frames != _RESTING)
    return EgocentricFeatures(
        agents, active, _FRAMES[found.frames[active]], found.allowed[:count], found.features[:count]
    )
