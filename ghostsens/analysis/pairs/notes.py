"""What a user must know about a row from pairs, where it is no ordinary derivative."""

from ghostsens.analysis.pairs.jitter import Jitter
from ghostsens.analysis.study import Study
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed, roughly

_DIRECTIONS = {1: "from above", -1: "from below"}
_DIFFERENCES = {
    0: "half the difference between one particle more and one less",
    1: "the difference that one particle more makes",
    -1: "the difference that one particle less makes",
}


def notes_on(study: Study, jitter: Jitter) -> list[Note]:
    label = study.parameters[jitter.parameters[0]].label
    if jitter.particle:
        own = listed(study.observables[index].label for index in jitter.observables)
        subject = f"For {own}, '{label}'" if own else f"'{label}'"
        text = f"{subject} acts through a whole number, so its sensitivity is {_DIFFERENCES[jitter.side]}"
        if abs(jitter.particle - 1) > 1e-9:
            text += f", divided by {roughly(jitter.particle, 3)}, the change of '{label}' for one particle"
        return [Note(Topic.METHOD, text + ".")]
    if jitter.side:
        text = f"The sensitivity to '{label}' is the derivative {_DIRECTIONS[jitter.side]}."
        return [Note(Topic.METHOD, text)]
    return []
