"""A leaky vaccine copies the infections that there are. These find later edits that miss a copy."""

from __future__ import annotations

from collections.abc import Container, Iterator

from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import whole_of
from compartmental.edits.recipe import Recipe


def uncopied_infections(recipe: Recipe) -> Iterator[str]:
    for name, peer, own, theirs in _leaky(recipe):
        if len(theirs) > len(own):
            yield (
                f"{theirs[-1].name!r} infects {peer!r} but not {name!r}, whose protection is only "
                "partial. Add it before the intervention, or add the same infection for "
                f"{name!r} together with it."
            )


def unscaled_copies(recipe: Recipe, scaled: Container[str]) -> Iterator[str]:
    for _, _, own, theirs in _leaky(recipe):
        for first, copy in zip(theirs, own, strict=False):
            if first.name in scaled and copy.name not in scaled and first.produces == copy.produces:
                yield (
                    f"{first.name!r} is scaled, but not {copy.name!r}, which was copied from it. "
                    "To scale both, name both, or scale a parameter that they share."
                )


def _leaky(recipe: Recipe) -> Iterator[tuple[str, str, list[Flow], list[Flow]]]:
    """Each compartment that an intervention added with infections, its peer, and those of each."""

    def infections(name: str) -> list[Flow]:
        flows = [flow for flow in recipe.base.flows.values() if flow.infects]
        return [flow for flow in flows if any(whole_of(c).name == name for c in flow.consumes)]

    for name, peer in recipe.copies.items():
        if (maker := recipe.made.get(name)) and name in recipe.base.compartments:
            own = infections(name)
            if any(recipe.made.get(flow.name) is maker for flow in own):
                yield name, peer, own, infections(peer)
