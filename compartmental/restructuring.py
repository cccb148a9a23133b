"""The edits of a model's structure. No analysis needs them, so they lie above the core."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Self

from compartmental.blocks.block import Block
from compartmental.blocks.expressions import Value
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.strata import Strata
from compartmental.core import Core, Names, merged
from compartmental.edits import editing, renaming, stratifying
from compartmental.edits.add_compartment import with_compartment
from compartmental.edits.following_peer import with_infections, with_newborn
from compartmental.edits.joining import Joiner
from compartmental.edits.recipe import Recipe
from compartmental.edits.scaling_contacts import scale_contacts
from compartmental.history import recorded


class Restructuring(Core):
    """The part of `Model` that removes, replaces, scales and divides blocks."""

    @recorded
    def without(self, *names: Names) -> Self:
        """Remove blocks, and the parameters that only they used.

        A compartment takes its flows with it, and counts as zero in what is left.
        """
        selectors = [name for group in names for name in names_in(group)]
        return self._traced(
            self._edited(lambda joiner: editing.without(joiner, selectors)), selectors
        )

    @recorded
    def replace(self, name: str | Block, new: Any) -> Self:
        """Put an expression in the place of a named quantity, or other flows in that of a flow.

        The new one may use the old: `replace("b", Seasonal("season", model["b"], 0.5, 365))`.
        """
        return self._traced(self._edited(lambda joiner: editing.replace(joiner, name, new)), [name])

    @recorded
    def scale(self, names: Names, factor: Value) -> Self:
        """Multiply flows, or every use of parameters, by a number or an expression."""
        chosen = names_in(names)
        return self._edited(lambda joiner: editing.scale(joiner, chosen, factor))

    @recorded
    def scale_contacts(
        self, strata: str | Strata | None, factor: Any, setting: str | Iterable[str] | None = None
    ) -> Self:
        """Multiply a contact matrix, for every infection, including those that are added later.

        Args:
            strata: The stratification that has the matrix. With None, the one that fits; and if
                there is no matrix, the contact terms of each present infection are scaled.
            factor: A number or an expression. Or one for each stratum, k, as a list or by label,
                which gives `C[i][j] * k[i] * k[j]`.
            setting: The settings to scale, of those that `mixing` named. By default, all.
        """
        return self._edited(lambda joiner: scale_contacts(joiner, strata, factor, setting))

    @recorded
    def rename(self, names: Mapping[Any, str] | None = None, /, **named: str) -> Self:
        """Rename blocks. A flow's default name follows its ends: "S->I" becomes "Sh->I"."""
        new: dict[str, str] = {}

        def edit(joiner: Joiner) -> Recipe:
            new.update(renaming.new_names(joiner, merged(names, named)))
            return renaming.rename(joiner.recipe, new)

        return self._edited(edit, new)

    @recorded
    def with_stages(self, name: str | Block, stages: int, *, exits: Names | None = None) -> Self:
        """Give a compartment an Erlang dwell time with the same mean.

        All start in stage 1, unless the model starts from an equilibrium or a run.

        Args:
            exits: The flows that end the stay. By default they are those that lead to another
                compartment, but never an infection. The others act on every stage. If none leads
                to another compartment, all the outflows end the stay.
        """
        model = self._edited(lambda joiner: stratifying.with_stages(joiner, name, stages, exits))
        return model._staged_steadily(self._system.position) if self._details.has_a_past else model

    @recorded
    def with_fixed_stay(
        self, name: str | Block, *, exits: Names | None = None, spread: bool | None = None
    ) -> Self:
        """Make everyone stay equally long in a compartment: the limit of `with_stages`.

        The stay is one over the rate of its exits, and deaths and other flows go on meanwhile.

        Args:
            exits: The flows that end the stay, as for `with_stages`.
            spread: Whether those who are there at the start came in steadily over the stay before.
                By default they did if the model starts from an equilibrium or a run. If not, they
                have all just arrived, and so all leave at one moment.
        """
        steady = self._details.has_a_past if spread is None else spread
        return self._edited(lambda joiner: stratifying.with_fixed_stay(joiner, name, exits, steady))

    @recorded
    def with_compartment(
        self,
        new: Compartment,
        *,
        like: str | Block,
        infectious_as: str | Block | None = None,
        infectiousness: Value = 1.0,
        susceptibility: Value | None = None,
        at_birth: Value | None = None,
        births: Names | None = None,
    ) -> Self:
        """Add a compartment to the population of another, as for the vaccinated or the treated.

        It gets the strata, moves, deaths and births of `like`, and joins every claim and every
        sum, such as `S + I + R`, that adds `like` to other compartments, but for a sum that drives
        infection. It takes part in each event that treats its whole population alike. `like` and
        `infectious_as` may each name one stage, such as "I[stage2]".

        Args:
            infectious_as: A compartment beside which it drives infection.
            infectiousness: How strongly, relative to that one.
            susceptibility: With this, it is infected as `like` is, at this multiple of the rate.
            at_birth: The share of those born into `like` that enter it instead.
            births: The flows that `at_birth` divides. By default, all that enter from outside.
        """
        settings = new, like, infectious_as, infectiousness
        model = self._edited(lambda joiner: with_compartment(joiner, *settings))
        if susceptibility is not None:
            model = model._edited(
                lambda joiner: with_infections(joiner, new.name, like, susceptibility)
            )
        if at_birth is not None:
            model = model._edited(
                lambda joiner: with_newborn(joiner, new.name, like, at_birth, births)
            )
        return model

    @recorded
    def stratify(self, strata: Strata, *, only: Names | None = None) -> Self:
        """Divide compartments among strata. `only` is the same as that of `Strata`."""
        model = self._edited(lambda joiner: stratifying.stratify(joiner, strata, only))
        stratifying.refuse_idle_options(model._recipe, model._expansion)
        stratifying.warn_of_another_year(model._recipe, strata, self.time_unit)
        return model
