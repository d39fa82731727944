"""Statistics across runs, as formulas of means and covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, ZERO, Expr

# The number of arguments that each takes.
STATISTICS = {"mean": 1, "var": 1, "sd": 1, "fano": 1, "cv": 1, "cov": 2, "corr": 2, "given": 2}
_HALF = al.number(0.5)

Moment = tuple[Expr, ...]  # (x,) for the mean of x, and (x, y) for their covariance


def moment_symbol(index: int) -> Expr:
    return al.state_symbol(f"moment {index}")


@dataclass
class Moments:
    """Those that a formula has used so far. There is a method for each of STATISTICS.

    Attributes:
        conditions: The indices of those that are the chance of a condition of `given`.
    """

    used: list[Moment] = field(default_factory=list)
    conditions: list[int] = field(default_factory=list)

    def statistic(self, name: str, arguments: Sequence[Expr]) -> Expr:
        formula: Callable[..., Expr] = getattr(self, name)
        return formula(*arguments)

    def mean(self, x: Expr) -> Expr:
        return self._symbol((x,))

    def cov(self, x: Expr, y: Expr) -> Expr:
        return self._symbol((x, y))

    def var(self, x: Expr) -> Expr:
        return self.cov(x, x)

    def sd(self, x: Expr) -> Expr:
        return al.power(self.var(x), _HALF)

    def fano(self, x: Expr) -> Expr:
        return self.var(x) / self.mean(x)

    def cv(self, x: Expr) -> Expr:
        return self.sd(x) / self.mean(x)

    def corr(self, x: Expr, y: Expr) -> Expr:
        return self.cov(x, y) / (self.sd(x) * self.sd(y))

    def given(self, x: Expr, condition: Expr) -> Expr:
        holds = al.truth(condition)
        where_it_holds = self.mean(al.Choose(holds, x, ZERO))
        chance = al.Choose(holds, ONE, ZERO)
        ratio = where_it_holds / self.mean(chance)
        self.conditions.append(self.used.index((chance,)))
        return ratio

    def _symbol(self, moment: Moment) -> Expr:
        if moment not in self.used:
            self.used.append(moment)
        return moment_symbol(self.used.index(moment))
