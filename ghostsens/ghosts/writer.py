"""Rewrites the user's own document into a ghost model that any exact simulator can run.

Ids, names, notes and annotations stay, and amounts become particle counts. Three kinds of species are added:

- A ghost is a further product of a reaction, and counts its firings.
- A shadow is made by a reaction of its own, at a multiple of another's propensity. Its count estimates the
  integral of that propensity. See "The integral" in docs/method.md.
- The ticks of a clock keep a model that uses time from ever being idle.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ghostsens.core.notes import Topic
from ghostsens.ghosts import particles
from ghostsens.ghosts.editor import Editor
from ghostsens.ghosts.layout import Layout, read_layout, strip_ghosts
from ghostsens.model.algebra import Expr, number, varies
from ghostsens.model.network import Network


def write_ghosts(
    document: Any,
    network: Network,
    starts: Mapping[str, Expr],
    parameters: Sequence[str],
    channels: Collection[int],
    shadow_rate: float,
    clock_rate: float,
) -> Layout:
    """Changes a document into a ghost model. Any ghosts that it already has are taken out first.

    Args:
        document: The libSBML document that the network was read from.
        network, starts: The network, and the `starts` of the `Written` that it was made from.
        parameters: Those that the ghosts are for, as the user named them.
        channels: The indices of the channels that get a ghost.
        shadow_rate: A shadow's propensity over that of its channel.
        clock_rate: The ticks per time, if the model needs a clock.

    Returns:
        The layout, which is also written into the model's annotation.
    """
    model = document.getModel()
    backward_of = {}
    if earlier := read_layout(model):
        strip_ghosts(model, earlier)
        backward_of = dict(earlier.backward_of)

    editor = Editor(model, network, starts)
    particles.rewrite_values(editor)
    reactions = particles.rewrite_reactions(editor, backward_of)
    particles.rewrite_events(editor)

    compartment = editor.add_compartment("ghosts")

    def add_counted_reaction(wanted_reaction: str, wanted_species: str, propensity: Expr) -> list[str]:
        """Adds a reaction that only makes a new species. Returns the ids of the species and the reaction."""
        reaction = editor.add_reaction(wanted_reaction)
        species = editor.add_counter(reaction, wanted_species, compartment)
        editor.set_law(reaction, propensity)
        return [species, reaction.getId()]

    ghosts = {}
    shadows = {}
    for index in sorted(channels):
        name = reactions[index].getId()
        ghosts[name] = editor.add_counter(reactions[index], f"Q_{name}", compartment)
        propensity = particles.written_propensity(network.channels[index])
        if varies(propensity):  # the integral of a constant needs no estimate
            shadows[name] = add_counted_reaction(
                f"shadow_{name}", f"G_{name}", number(shadow_rate) * propensity
            )
    clock = []
    if network.uses_time:  # COPASI loses a timed event while nothing can fire
        clock = add_counted_reaction("ghost_clock", "ghost_ticks", number(clock_rate))

    # Other simulators do not round at random, so that note gives way to one on what they do.
    notes = [note for note in network.notes if note.topic is not Topic.ROUNDING_EVENT]
    notes += particles.notes_on_inexact_events(network)
    layout = Layout(
        parameters=list(parameters),
        ghosts=ghosts,
        shadows=shadows,
        compartment=compartment,
        shadow_rate=shadow_rate,
        clock=clock,
        backward_of=backward_of,
        promoted=editor.promoted,
        former_units=dict(network.particles_per_unit),
        notes=[str(note) for note in notes],
    )
    layout.annotate(model)
    return layout
