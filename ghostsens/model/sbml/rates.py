"""`rateOf`. A count jumps, so its rate is the one that the reactions give it on average.

While a model is read, symbols stand for the rates. Once all laws and rules are known, they are written out.
"""

from collections.abc import Mapping
from dataclasses import replace

from ghostsens.core.errors import GhostsensError
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Network


def rate_symbol(name: str) -> Expr:
    return al.state_symbol(f"rate of {name}")  # no id has a space


def first_rate_symbol(name: str) -> Expr:
    """At time 0."""
    return al.state_symbol(f"first rate of {name}")


class RatesOfChange:
    """Writes the rates out in the expressions of one network, whose channels have the laws as written."""

    def __init__(self, network: Network, meanings: Mapping[str, Expr]) -> None:
        """`meanings` has what each id stands for in a formula."""
        self._network = network
        self._meanings = meanings
        self._names = {symbol(name): name for name in meanings for symbol in (rate_symbol, first_rate_symbol)}
        self._found: dict[Expr, Expr] = {}
        self._under_way: set[Expr] = set()

    def written_out(self, expr: Expr) -> Expr:
        rates = {symbol: self._rate(symbol) for symbol in al.states_in(expr) if symbol in self._names}
        return al.substitute(expr, rates) if rates else expr

    def network(self) -> Network:
        network = self._network
        return replace(
            network.rewritten(self.written_out),
            start=tuple(map(self.written_out, network.start)),
            quantities={name: self.written_out(expr) for name, expr in network.quantities.items()},
        )

    def _rate(self, symbol: Expr) -> Expr:
        name = self._names[symbol]
        if symbol not in self._found:
            if symbol in self._under_way:
                raise GhostsensError(f"The rate of '{name}' is defined by itself. Break the circle.")
            self._under_way.add(symbol)
            self._found[symbol] = self._by_time(name) if symbol == rate_symbol(name) else self._at_first(name)
        return self._found[symbol]

    def _by_time(self, name: str) -> Expr:
        network = self._network
        meaning = self.written_out(self._meanings[name])
        tangents = {TIME: ONE}
        for position in network.positions_in(meaning):
            rate = dict(network.rate_rules).get(position, ZERO)
            for channel in network.channels:
                rate += al.number(dict(channel.change).get(position, 0)) * channel.law
            tangents[network.symbols[position]] = self.written_out(rate)
        return al.derivative(meaning, tangents)

    def _at_first(self, name: str) -> Expr:
        network = self._network
        rate = self._rate(rate_symbol(name))
        starts = {network.symbols[i]: self.written_out(network.start[i]) for i in network.positions_in(rate)}
        return al.substitute(rate, {**starts, TIME: ZERO})
