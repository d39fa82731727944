"""The model's own names in a picture, in whatever script they are."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np
from matplotlib import font_manager
from matplotlib.text import Text

from ghostsens.core.findings import Findings, as_shown, own_names_of
from ghostsens.plots.selection import only

_Picture = TypeVar("_Picture", bound=Callable[..., Any])
_UNDRAWABLE = "?"
_NAMING_OPTIONS = ("observable", "parameters")


def of_one_condition(draw: _Picture) -> _Picture:
    """A picture that takes the option `condition`.

    Of a result with several, it shows the first by default.
    """

    @functools.wraps(draw)
    def chosen(result: Findings, ax: Any = None, *, condition: str | None = None, **options: Any) -> Any:
        if "condition" in result.table:
            name = result.table["condition"].iloc[0] if condition is None else condition
            table = only(result.table, "condition", name)
            tables = {key: each[each["condition"] == name] for key, each in result.tables.items()}
            result = Findings(table, tables, result.notes, result.run)
        return draw(result, ax, **options)

    return cast(_Picture, chosen)


def with_own_names(draw: _Picture) -> _Picture:
    """A picture that shows names in place of ids, and takes either. A name that no font has stays an id."""

    @functools.wraps(draw)
    def named(result: Findings, ax: Any = None, **options: Any) -> Any:
        names = {key: name for key, name in own_names_of(result).items() if drawable(name) == name}
        shown = as_shown(Findings(result.table, result.tables, result.notes, result.run | {"names": names}))
        for option in options.keys() & _NAMING_OPTIONS:
            wanted = options[option]
            is_several = isinstance(wanted, list | tuple)
            options[option] = (
                [names.get(each, each) for each in wanted] if is_several else names.get(wanted, wanted)
            )
        ax = draw(shown, ax, **options)
        _add_fonts(np.ravel(ax)[0].figure.findobj(Text))
        return ax

    return cast(_Picture, named)


def drawable(text: str) -> str:
    """With a question mark for each character that no font on this computer has."""
    return "".join(each if each.isascii() or _family_with(each) else _UNDRAWABLE for each in text)


def _add_fonts(texts: Iterable[Any]) -> None:
    """matplotlib tries the families of a text in turn, for each character."""
    for text in texts:
        families = [_family_with(each) for each in text.get_text() if not each.isascii()]
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))


@functools.cache
def _family_with(character: str) -> str | None:
    """matplotlib's own font if that has the character, and otherwise any upright one that does."""
    fonts = [
        font for font in font_manager.fontManager.ttflist if font.style == "normal" and font.weight == 400
    ]
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        try:
            has_it = font_manager.get_font(font.fname).get_char_index(ord(character))
        except (OSError, RuntimeError):  # a font that has been removed, or is damaged
            continue
        if has_it and not font.name.startswith("Last Resort"):  # which has a box for everything
            return str(font.name)
    return None
