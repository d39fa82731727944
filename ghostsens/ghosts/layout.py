"""What a ghost model says about itself, in an annotation that COPASI keeps."""

import json
from dataclasses import asdict, dataclass
from typing import Any
from xml.sax.saxutils import unescape

import libsbml

from ghostsens.core.errors import GhostsensError
from ghostsens.model.sbml.from_mathml import children, names_in

FORMAT_VERSION = 1
_NAMESPACE = "urn:ghostsens:layout"


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What was added to a model to make a ghost model of it, and what was changed.

    The fields are stored as JSON in users' files, so their names and shapes belong to FORMAT_VERSION.
    """

    parameters: list[str]  # as the user named them
    ghosts: dict[str, str]  # reaction: the species that counts its firings
    shadows: dict[str, list[str]]  # reaction: the shadow's species and its reaction
    compartment: str  # of all added species
    shadow_rate: float  # a shadow's propensity over that of its reaction
    clock: list[str]  # its species and its reaction, if there is one
    backward_of: dict[str, str]  # reaction: the reversible one that it was split from
    promoted: dict[str, str]  # reaction.local: the global parameter that the laws use in its place
    former_units: dict[str, float]  # species: particles per unit of substance in the user's file
    notes: list[str]  # on how the user's file was read

    @property
    def added_species(self) -> list[str]:
        """The ghosts, the shadows and the clock's ticks, in that order."""
        return [*self.ghosts.values(), *(species for species, _ in self.shadows.values()), *self.clock[:1]]

    @property
    def added_reactions(self) -> list[str]:
        """Those of the shadows and of the clock. Backward halves count as the model's own."""
        return [*(reaction for _, reaction in self.shadows.values()), *self.clock[1:]]

    def annotate(self, model: Any) -> None:
        """Writes the layout into the annotation of a libSBML model."""
        # Escaped so far that no XML writer has anything to change, and no rewrapping of lines matters.
        text = json.dumps(asdict(self), separators=(",", ":"))
        for character in "<>& ":
            text = text.replace(character, f"\\u{ord(character):04x}")
        model.appendAnnotation(
            f'<ghostsens:layout xmlns:ghostsens="{_NAMESPACE}" '
            f'version="{FORMAT_VERSION}">{text}</ghostsens:layout>'
        )


def read_layout(model: Any) -> Layout | None:
    """The layout of a libSBML model, or None if it is no ghost model. A damaged one is refused."""
    annotation = model.getAnnotation()
    nodes = children(annotation) if annotation else []
    node = next((node for node in nodes if node.getURI() == _NAMESPACE), None)
    if node is None:
        return None
    if node.getAttrValue("version") != str(FORMAT_VERSION):
        raise GhostsensError(
            f"This ghost model has format version '{node.getAttrValue('version')}', and this ghostsens reads "
            f"version {FORMAT_VERSION}. Upgrade ghostsens."
        )
    text = "".join(child.getCharacters() for child in children(node))
    try:
        return _from_json(text)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise _spoilt("its ghostsens annotation is damaged") from None


def _from_json(text: str) -> Layout:
    """Every field is converted to its type, so that a damaged one fails here and not where it is used."""
    text = unescape(text, {"&quot;": '"', "&apos;": "'"})
    text = "".join(text.split())  # `annotate` writes no white space, so any is from another program
    fields = json.loads(text)
    layout = Layout(
        parameters=[str(name) for name in fields["parameters"]],
        ghosts={name: str(ghost) for name, ghost in fields["ghosts"].items()},
        shadows={
            name: [str(species), str(reaction)] for name, (species, reaction) in fields["shadows"].items()
        },
        compartment=str(fields["compartment"]),
        shadow_rate=float(fields["shadow_rate"]),
        clock=[str(name) for name in fields["clock"]],
        backward_of={name: str(other) for name, other in fields["backward_of"].items()},
        promoted={name: str(twin) for name, twin in fields["promoted"].items()},
        former_units={name: float(size) for name, size in fields["former_units"].items()},
        notes=[str(note) for note in fields["notes"]],
    )
    if not (layout.shadow_rate > 0 and all(size > 0 for size in layout.former_units.values())):
        raise ValueError("The shadow rate and the units have to be positive.")
    return layout


def _spoilt(why: str) -> GhostsensError:
    return GhostsensError(
        f"The ghost model cannot be used: {why}. Make it again from the original with `ghost`."
    )


def strip_ghosts(model: Any, layout: Layout) -> None:
    """Takes all that was added out of a libSBML model, but for the backward halves of reactions."""
    halves = [*layout.backward_of, *layout.backward_of.values()]
    for name in [*layout.ghosts, *layout.shadows, *layout.added_reactions, *halves]:
        reaction = model.getReaction(name)
        if reaction is None or not reaction.isSetKineticLaw():
            raise _spoilt(f"its reaction '{name}' is gone")

    for local, twin in layout.promoted.items():
        _demote(model, layout, local, twin)
    for name, ghost in layout.ghosts.items():
        if model.getReaction(name).removeProduct(ghost) is None:
            raise _spoilt(f"reaction '{name}' no longer makes its ghost")
    for name in layout.added_reactions:
        model.removeReaction(name)
    for name in layout.added_species:
        model.removeSpecies(name)
    model.removeCompartment(layout.compartment)
    if model.removeTopLevelAnnotationElement("layout", _NAMESPACE) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise _spoilt("its ghostsens annotation is damaged")


def _demote(model: Any, layout: Layout, local: str, twin: str) -> None:
    """Makes a promoted parameter local again, with the value that the simulation used."""
    owner, _, name = local.partition(".")
    if model.getParameter(twin) is None or model.getReaction(owner) is None:
        raise _spoilt(f"its parameter '{twin}' is gone")
    halves = [owner, *(half for half, whole in layout.backward_of.items() if whole == owner)]
    laws = [model.getReaction(half).getKineticLaw() for half in halves]
    if any(law is None or name in names_in(law.getMath()) for law in laws):
        return  # the name means a global value in this law too, so the twin stays as it is
    for law in laws:
        law.renameSIdRefs(twin, name)

    # The backward half has no parameters of its own: it is read with those of its owner.
    create = laws[0].createLocalParameter if model.getLevel() > 2 else laws[0].createParameter
    parameter = laws[0].getParameter(name) or create()
    parameter.setId(name)
    parameter.setValue(model.removeParameter(twin).getValue())
