"""Random draws in all their spellings, as formulas of a uniform number. See docs/models.md."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import libsbml

from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, Expr

_HALF = al.number(0.5)

# Each takes the uniform number, and then the arguments as the distrib package orders them.
_QUANTILES: dict[str, Callable[..., Expr]] = {
    "uniform": lambda u, low, high: low + (high - low) * u,
    "normal": lambda u, mean, sd: mean + sd * al.Probit(u),
    "lognormal": lambda u, mean, sd: al.Exp(mean + sd * al.Probit(u)),
    "exponential": lambda u, rate: -al.Log(1 - u) / rate,
    "gamma": lambda u, shape, scale: scale * al.Gamma(shape, u),
    "chisquare": lambda u, degrees: 2 * al.Gamma(degrees * _HALF, u),
    "rayleigh": lambda u, scale: scale * al.power(-2 * al.Log(1 - u), _HALF),
    "cauchy": lambda u, centre, scale: centre - scale * al.Cos(math.pi * u) / al.Sin(math.pi * u),
    "laplace": lambda u, centre, scale: (
        centre + scale * al.Choose(al.Above(u, _HALF), -al.Log(2 - 2 * u), al.Log(2 * u))
    ),
    "bernoulli": lambda u, chance: al.Binomial(ONE, chance, u),
    "binomial": lambda u, trials, chance: al.Binomial(al.Floor(trials), chance, u),
    "poisson": lambda u, mean: al.Poisson(mean, u),
}
# The inverses of some, by which two further arguments cut them off below and above.
_CHANCES_BELOW: dict[str, Callable[..., Expr]] = {
    "normal": lambda x, mean, sd: al.Ogive((x - mean) / sd),
    "lognormal": lambda x, mean, sd: al.Ogive((al.Log(x) - mean) / sd),
    "exponential": lambda x, rate: 1 - al.Exp(-rate * al.Larger(x, al.number(0))),
    "rayleigh": lambda x, scale: 1 - al.Exp(-_HALF * (al.Larger(x, al.number(0)) / scale) ** 2),
    "cauchy": lambda x, centre, scale: _HALF + al.Arctan((x - centre) / scale) / math.pi,
}
_WITH_A_DEFAULT_CENTRE = ("cauchy", "laplace")

_PREFIX = "AST_DISTRIB_FUNCTION_"
_BY_NODE = {
    getattr(libsbml, name): name.removeprefix(_PREFIX).lower() for name in dir(libsbml) if _PREFIX in name
}
# The names that COPASI gives its random functions. Other tools may drop the annotation that goes with them.
_BY_COPASI_NAME = {"RUNIFORM": "uniform", "RNORMAL": "normal", "RGAMMA": "gamma", "RPOISSON": "poisson"}
# An annotation names a page of Wikipedia, such as Log-normal_distribution.
_ANNOTATED = re.compile(r"""definition=["'][^"']*/([^"'/]*?)(?:_distribution[^"'/]*)?["']""", re.I)


def distribution_of_node(node: Any) -> str | None:
    """The name of the distribution, if a node is a draw of the distrib package."""
    return _BY_NODE.get(node.getType())


def distribution_of_function(function: Any) -> str | None:
    """The same for a function definition that only stands in for a draw. The name may be an unknown one."""
    annotation = function.getAnnotationString()
    if "sbml.org/annotations/distribution" not in annotation:
        return _BY_COPASI_NAME.get(function.getId())
    found = _ANNOTATED.search(annotation)
    return found[1].lower().replace("-", "").replace("squared", "square") if found else function.getId()


def drawn(distribution: str, uniform: Expr, args: Sequence[Expr]) -> Expr | None:
    """The formula of a draw. None if there is none for this distribution with so many arguments."""
    if distribution not in _QUANTILES:
        return None
    quantile = _QUANTILES[distribution]
    count = quantile.__code__.co_argcount - 1
    if distribution in _WITH_A_DEFAULT_CENTRE and len(args) == 1:
        args = [al.number(0), *args]
    if len(args) == count:
        return quantile(uniform, *args)
    if len(args) != count + 2 or distribution not in _CHANCES_BELOW:
        return None
    low, high = (_CHANCES_BELOW[distribution](limit, *args[:count]) for limit in args[count:])
    return quantile(low + (high - low) * uniform, *args[:count])
