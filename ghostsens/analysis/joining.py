"""Answers of several methods to one study, as one."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ghostsens.analysis.answer import Answer
from ghostsens.analysis.jackknife import weighted_sum
from ghostsens.analysis.rows import Rows


def joined(answers: Sequence[Answer]) -> Answer:
    """Each row comes from the method that has it best. Any other part comes from the first that has one.

    The answers must be independent: no two may come from the same samples.
    """
    first, *others = answers
    if not others:
        return first
    parts: dict[str, Any] = {}
    for part in fields(Answer):
        given = [getattr(answer, part.name) for answer in answers]
        parts[part.name] = next((value for value in given if value is not None), None)

    # Bins can only be joined if they stand for the same values.
    same_bins = [each.bins for each in answers if each.bins and each.study.support == first.study.support]
    parts["rows"] = joined_rows([answer.rows for answer in answers])
    parts["bins"] = joined_rows(same_bins) if same_bins else None
    parts["sampled"] = any(answer.sampled for answer in answers)
    parts["notes"] = [note for answer in answers for note in answer.notes]
    parts["facts"] = {key: fact for answer in reversed(answers) for key, fact in answer.facts.items()}
    return Answer(**parts)


def joined_rows(parts: Sequence[Rows]) -> Rows:
    """Cell by cell: the best status, and among equals the smallest error."""
    chosen = _best([part.status for part in parts], [part.stderr for part in parts])
    mean_errors = [part.mean_stderr for part in parts]
    chosen_means = _best([part.status.min(axis=2, keepdims=True) for part in parts], mean_errors)

    doubts = []
    for part, own_rows in zip(parts, chosen, strict=True):
        doubts += [replace(doubt, rows=doubt.rows & own_rows) for doubt in part.doubts]
    return Rows(
        mean=weighted_sum([part.mean for part in parts], chosen_means),
        mean_allowance=np.select(list(chosen_means), [part.mean_allowance for part in parts]),
        slope=weighted_sum([part.slope for part in parts], chosen),
        allowance=np.select(list(chosen), [part.allowance for part in parts]),
        connected=np.any([part.connected for part in parts], axis=0),
        doubts=[doubt for doubt in doubts if doubt.rows.any()],
    )


def _best(statuses: Sequence[np.ndarray], errors: Sequence[np.ndarray]) -> np.ndarray:
    """[part, ...]: True for one part in each cell."""
    order = np.lexsort([np.nan_to_num(errors, nan=np.inf), np.array(statuses)], axis=0)
    return np.equal.outer(np.arange(len(statuses)), order[0])
