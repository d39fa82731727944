"""Stoichiometries that are no whole numbers. See "Particles" in docs/models.md."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed
from ghostsens.model.algebra import number
from ghostsens.model.network import Channel

_DIGITS = 12  # to which fractions are told apart; 0.1 and 1.1 have the same one but for rounding


def with_whole_steps(channels: Sequence[Channel]) -> tuple[tuple[Channel, ...], list[Note]]:
    """The channels with each step rounded up or down at random, so that its mean stays; and a note."""
    variants = tuple(variant for channel in channels for variant in _variants(channel))
    names = [variant.reaction for variant in variants if variant.share < 1]
    if not names:
        return variants, []
    text = (
        f"A stoichiometry of {listed(names)} is no whole number. Each firing rounds it up or down at random, "
        "so that the mean is kept: 2.5 is 2 or 3. The file does not say how much noise that should add."
    )
    return variants, [Note(Topic.LAWS, text)]


def _variants(channel: Channel) -> list[Channel]:
    """One uniform number rounds all steps away from 0 or towards it, so that 0.5 A -> 0.5 B keeps A + B."""
    fractions = [round(abs(step) % 1, _DIGITS) or abs(step) % 1 for _, step in channel.change]
    if not any(fractions):
        return [channel]
    variants = []
    for low, high in pairwise(sorted({0.0, *fractions, 1.0})):
        change = []
        for (position, step), fraction in zip(channel.change, fractions, strict=True):
            size = math.floor(abs(step)) + (fraction >= high)
            if size:
                change.append((position, size if step > 0 else -size))
        if change:
            share = high - low
            variants.append(replace(channel.times(number(share)), change=tuple(change), share=share))
    return variants
