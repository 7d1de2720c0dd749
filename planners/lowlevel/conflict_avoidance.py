"""The conflict-avoidance table: the presence of a changing set of routes, for the low level."""

from collections.abc import Mapping

from planners.lowlevel.presence import NOWHERE, Route
from planners.lowlevel.reservations import ReservationTable
from planners.policy import TIME_SHIFT


class ConflictAvoidanceTable(ReservationTable):
    """Holds the presence of some agents' routes.

    A possible presence weighs its probability if `weighted`, else 1.

    After its end a route is parked on its goal, and if `tails` on all of its tail. Tails must not overlap.
    With `lead`, each presence counts that many steps earlier as well.
    """

    def __init__(self, places: int, *, weighted: bool = False, tails: bool = False, lead: int = 0) -> None:
        super().__init__(places)
        self._weighted = weighted
        self._tails = tails
        self._lead = lead
        self.routes: dict[int, Route] = {}

    def _count(self, route: Route, sign: float) -> list[int]:
        presence = route.presence
        if self._weighted:
            self.add(presence.keys, sign, presence.mass)
        else:
            self.add(presence.keys, sign)
        if self._lead:
            early = presence.keys - (self._lead << TIME_SHIFT)
            self.add(early[early >= 0], sign)
        return presence.tail.tolist() if self._tails else [presence.goal] * (presence.goal != NOWHERE)

    def enter(self, agent: int, route: Route) -> None:
        self.routes[agent] = route
        for place in self._count(route, 1.0):
            self.park(place, route.presence.end + 1)
        self.horizon = max(self.horizon, route.presence.end + 1)

    def leave(self, agent: int) -> Route:
        route = self.routes.pop(agent)
        for place in self._count(route, -1.0):
            self.unpark(place)
        if route.presence.end + 1 == self.horizon:
            self.horizon = max((other.presence.end + 1 for other in self.routes.values()), default=0)
        return route

    def show(self, routes: Mapping[int, Route], without: int = -1) -> None:
        """Hold exactly these routes."""
        for agent in [
            agent
            for agent, route in self.routes.items()
            if routes.get(agent) is not route or agent == without
        ]:
            self.leave(agent)
        for agent, route in routes.items():
            if agent not in self.routes and agent != without:
                self.enter(agent, route)
