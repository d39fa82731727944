"""How the two copies of a pair differ in their parameters. See "Steps" in docs/pairs.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

# Some pairs take a step this many times larger. They show the bias of the small step, which is then
# extrapolated away. For a given bias that is left, the variance is least for a ratio between 3 and 4.
LARGE_OVER_SMALL = 3
SMALL = 0  # the axis `level`
LARGE = 1
# In ln k. Published oscillators are then still linear to a few percent at the small step.
USUAL_STEP = 0.035
_LARGE_SHARE = {2: 1 / 8, 1: 1 / 5}  # of the pairs, by the order of the bias: near the least variance


@dataclass(frozen=True, kw_only=True)
class Perturbation:
    """Either many parameters at once, each with a random sign and a step in ln k; or one, in its own units.

    Attributes:
        parameters: Their indices in the study.
        step: The small one.
        together: Whether it is of the first kind.
        side: 0 for steps to both sides. With +1 or -1, one copy stays and the other goes to that side.
        particle: For a parameter that acts through a whole number, its change for one particle. Steps are
            multiples of this, and the difference by one is the answer.
        largest_step: A limit on the small step, beyond which the mean is known not to be smooth.
        limits: The same for each of many parameters, if any has one of its own.
        phase_speed: For each of many parameters, by how much it speeds up the model's rhythm. Each copy is
            slowed by as much, to stay in phase with the other. Empty for a model without a rhythm.
        observables: Those that it is for, by their indices, if the others need another step. Else empty.
    """

    parameters: tuple[int, ...]
    step: float
    together: bool = False
    side: int = 0
    particle: float = 0.0
    largest_step: float = math.inf
    limits: tuple[float, ...] = (math.inf,)
    phase_speed: tuple[float, ...] = ()
    observables: tuple[int, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether the small step is the very difference that is wanted, so that there is no bias."""
        return self.step == self.particle

    @property
    def order(self) -> int:
        """The bias of a step goes as this power of it."""
        return 1 if self.side else 2

    @property
    def large_share(self) -> float:
        return 0.0 if self.is_exact else _LARGE_SHARE[self.order]

    @property
    def extrapolation(self) -> float:
        """The w in: answer = small + w (small - large), for anything that has a bias of this order."""
        small = self.step**self.order
        large = (LARGE_OVER_SMALL * self.step) ** self.order
        return (small - self.particle**self.order) / (large - small)

    @property
    def steps(self) -> np.ndarray:
        """[level, parameter]"""
        small = np.broadcast_to(np.minimum(self.step, self.limits), len(self.parameters))
        return np.array([small, LARGE_OVER_SMALL * small])

    @property
    def half_spans(self) -> np.ndarray:
        """[level, parameter]: half of the first copy's value less the second's, for a positive sign."""
        return self.steps * self.side / 2 if self.side else self.steps

    def scaled(self, factor: float) -> "Perturbation":
        """With a step about so many times larger, as far as it may be."""
        step = min(self.step * factor, self.largest_step)
        if self.particle:
            step = self.particle * max(1, math.floor(step / self.particle))
        return replace(self, step=step)

    def draw(self, pairs: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The level of each pair, and its signs, [pair, parameter]."""
        large_so_far = np.floor(random.random() + self.large_share * np.arange(pairs + 1))
        levels = np.diff(large_so_far).astype(int)
        shape = (pairs, len(self.parameters))
        signs = random.choice([-1.0, 1.0], shape) if self.together else np.ones(shape)
        return levels, signs

    def values(self, nominal: np.ndarray, levels: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """[copy, pair, parameter], for all parameters of the study, whose own values are `nominal`.

        With a phase speed, the factor on all rates comes after them.
        """
        steps = self.steps[levels] * signs
        shifts = np.array([self.side * steps, 0 * steps] if self.side else [steps, -steps])
        values = np.tile(nominal, (2, len(levels), 1))
        if self.together:
            values[..., self.parameters] *= np.exp(shifts)
        else:
            values[..., self.parameters] += shifts
        if self.phase_speed:
            return np.dstack([values, np.exp(-shifts @ self.phase_speed)])
        return values
