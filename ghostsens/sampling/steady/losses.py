"""The functions that turn out to have no steady state, because something dies out or grows without bound."""

import numpy as np

from ghostsens.analysis.doubts import Cause, Doubt
from ghostsens.analysis.study import Study
from ghostsens.core.errors import no_steady_state
from ghostsens.core.wording import each_of
from ghostsens.model.influence import Influence

_MOST_PATTERNS = 16  # of empty species that are looked into; each takes symbolic work


class Losses:
    """Raises as soon as no observable is left that has a steady state.

    Attributes:
        functions: Those that have none.
        stuck: The parts of the state that were found never to change again.
    """

    def __init__(self) -> None:
        self.functions: set[int] = set()
        self.stuck: frozenset[int] = frozenset()
        self._by_reason: dict[str, set[int]] = {}
        self._patterns: set[bytes] = set()

    def doubts(self, study: Study) -> list[Doubt]:
        return [
            Doubt(
                cause=Cause.NO_STEADY_STATE,
                rows=np.isin(np.arange(len(study.functions)), list(functions))[:, None],
                reason=f"there is no steady state, since {why}",
                withheld=True,
                final=True,
            )
            for why, functions in self._by_reason.items()
        ]

    def note_growth(self, study: Study, growing: set[int], unsettled: np.ndarray) -> None:
        """`growing` are parts of the state, and `unsettled`, [function], those that do not relax."""
        affected = np.flatnonzero(study.links.downstream_of(growing) & unsettled).tolist()
        names = each_of(study.network.ids_at(growing))
        self._give_up_on(study, set(affected), f"{names} grows without bound")

    def look_for_dead_ends(self, study: Study, states: np.ndarray, clock: float) -> None:
        """Extinction: from one of these states, [chain, variable], an observable can never change again."""
        network = study.network
        propensities = network.propensities(states.T, clock)
        if not (propensities.sum(axis=0).all() or network.rate_rules):
            raise no_steady_state("it dies out, or comes to rest in a state where no reaction can fire")

        # Only a state in which some species stands still can be a dead end.
        turnover = np.abs(network.stoichiometry).T @ propensities  # [variable, chain]
        suspects = (turnover[sorted(study.influence.changing)] == 0).any(axis=0)
        for state in states[suspects]:
            pattern = (state == 0).tobytes()
            if pattern in self._patterns or len(self._patterns) >= _MOST_PATTERNS:
                continue
            self._patterns.add(pattern)
            still_changing = Influence(network, state=state).changing
            stuck = study.influence.changing - still_changing
            self.stuck |= stuck
            held = map(network.positions_in, study.functions.exprs)
            ended = {index for index, own in enumerate(held) if own & stuck and not own & still_changing}
            names = each_of(study.network.ids_at(stuck))
            self._give_up_on(study, ended, f"{names} dies out or comes to rest for good")

    def _give_up_on(self, study: Study, functions: set[int], why: str) -> None:
        new = functions - self.functions
        if not new:
            return
        self.functions |= new
        self._by_reason.setdefault(why, set()).update(new)
        if all(self.functions.intersection(members) for members in study.functions.members):
            raise no_steady_state(why)
