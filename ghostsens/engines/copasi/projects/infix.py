"""Rewrites formulas in COPASI's own notation, so that its SBML export gets them right.

The export writes `%`, which cuts both its operands to whole numbers, as a real remainder. Of `mod` and `sign`
it writes no valid formula. So all three become calls of ordinary functions.
"""

import re
from collections.abc import Mapping

_WHOLE_PART = "ghostsens_whole_part"
# The body of each function by its name. They are only ever exported, so their `%` is a real remainder.
HELPERS = {
    _WHOLE_PART: "if(a lt 0, ceil(a), floor(a))",
    "ghostsens_whole_remainder": f"{_WHOLE_PART}(a) % {_WHOLE_PART}(b)",
    "ghostsens_remainder": "a % b",
    "ghostsens_sign": "if(a lt 0, -1, if(a gt 0, 1, 0))",
}
# By how tightly they bind: less than a product, and more than a sum.
_REMAINDERS = {"mod": "ghostsens_remainder", "%": "ghostsens_whole_remainder"}
_LOOSER = {",", "%", "mod", "and", "or", "xor", "not", "eq", "ne", "lt", "le", "gt", "ge"}
_LOOSER |= {"&&", "||", "!", "==", "!=", "<", "<=", ">", ">="}
_SIGNS = {"+", "-"}
_OPERATORS = _LOOSER | _SIGNS | {"*", "/", "^"}

_REFERENCE = r"<CN=(?:[^\\>]|\\.)*>"
_TOKEN = re.compile(
    rf"""{_REFERENCE} | "(?:[^"\\]|\\.)*" | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? | \w+
    | [<>=!]= | && | \|\| | \S""",
    re.VERBOSE | re.DOTALL,
)


def references_in(formula: str) -> list[str]:
    """The common names of the objects that a formula refers to."""
    return [token[1:-1] for token in _TOKEN.findall(formula) if token.startswith("<CN=")]


def rewritten(formula: str, stand_ins: Mapping[str, str]) -> str:
    """The formula with those calls, and with some common names replaced by others.

    A formula that needs no change comes back as it is.
    """
    tokens = _TOKEN.findall(formula)
    levels: list[list[str]] = [[]]  # the tokens so far inside each open bracket
    for token in tokens:
        if token == "(":
            levels.append([])
        elif token == ")" and len(levels) > 1:
            inside = levels.pop()
            if levels[-1] and _as_a_keyword(levels[-1][-1]) == "sign":
                levels[-1][-1] = "ghostsens_sign"
            levels[-1].append(f"({_with_calls(inside)})")
        elif token[1:-1] in stand_ins:
            levels[-1].append(f"<{stand_ins[token[1:-1]]}>")
        else:
            levels[-1].append(token)
    result = _with_calls(levels[0])
    return formula if _TOKEN.findall(result) == tokens else result


def _as_a_keyword(token: str) -> str:
    """One is all in small letters or all in capitals, so `Mod` is a name."""
    return token.lower() if token.isupper() else token


def _with_calls(tokens: list[str]) -> str:
    """`tokens` are of one level, so a whole bracket is one of them."""
    for operator, function in _REMAINDERS.items():
        while operator in (lowered := [_as_a_keyword(token) for token in tokens]):
            place = lowered.index(operator)
            ends = [index for index in range(len(tokens)) if _ends_an_operand(lowered, index)]
            first = max((end for end in ends if end < place), default=-1) + 1
            last = min((end for end in ends if end > place), default=len(tokens))
            left = _joined(tokens[first:place])
            right = _joined(tokens[place + 1 : last])
            tokens = [*tokens[:first], f"{function}({left}, {right})", *tokens[last:]]
    return _joined(tokens)


def _ends_an_operand(tokens: list[str], index: int) -> bool:
    is_a_sum = tokens[index] in _SIGNS and index > 0 and tokens[index - 1] not in _OPERATORS
    return is_a_sum or tokens[index] in _LOOSER


def _joined(tokens: list[str]) -> str:
    """With no space between a function and its arguments, where COPASI allows none."""
    parts = []
    for previous, token in zip(["", *tokens], tokens, strict=False):
        is_a_call = token.startswith("(") and _as_a_keyword(previous) not in _OPERATORS
        parts.append(token if is_a_call else f" {token}")
    return "".join(parts).strip()
