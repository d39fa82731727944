"""What the two native simulators share."""

import numpy as np

from ghostsens.engines.simulator import Quota, Simulator
from ghostsens.model.algebra import Expr
from ghostsens.model.weights import Weights


class NativeSimulator(Simulator):
    prefers_preaveraging = True

    def with_weights(self, weights: Weights) -> Simulator:
        return type(self)(self.network, weights)

    def begin(self, seed: int, quota: Quota) -> None:
        self._seeds, self._quota, self._events = np.random.default_rng([seed, 2]), quota, 0.0

    def _random_state(self, *shape: int) -> np.ndarray:
        """Independent starting points in xoshiro's period of 2^256."""
        return self._seeds.bit_generator.random_raw((4, *shape))

    @property
    def _general_formulas(self) -> list[Expr]:
        """The rate and the jump of each term that is not a count."""
        terms = [
            term
            for term, counted in zip(self.weights.terms, self.weights.counted, strict=True)
            if not counted
        ]
        return [expr for term in terms for expr in (term.rate, term.jump)]
