"""The analyses of one model, together."""

from __future__ import annotations

from typing import Any

import attrs

from compartmental.analysis.checks.report import Outcome
from compartmental.analysis.equilibria.equilibrium import Equilibria, Equilibrium
from compartmental.analysis.r0.result import NextGeneration
from compartmental.analysis.sweeps.elasticities import Elasticities

_COOPERATIVE = {
    "proved": "The system is cooperative.",
    "violated": "The system is not cooperative.",
}


@attrs.frozen(eq=False, repr=False)
class Analysis:
    """What `Model.analyse` returns. Whatever does not apply to the model is None.

    Attributes:
        formula: R0 as a SymPy expression.
        elasticities: Those of R0.
    """

    next_generation: NextGeneration | None
    formula: Any
    elasticities: Elasticities | None
    equilibria: Equilibria | None
    cooperativity: Outcome | None
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As plain data, without what does not apply."""
        data: dict[str, Any] = {}
        if (generation := self.next_generation) is not None:
            data |= {"r0": generation.r0, "disease_free_state": generation.state}
            if len(generation.terms) > 1:
                data["r0_terms"] = {" -> ".join(cycle): x for cycle, x in generation.terms.items()}
            if self.formula is not None:
                data |= {"formula": str(self.formula), "latex": generation.latex()}
        if self.elasticities is not None:
            data["elasticities"] = dict(self.elasticities)
        if self.equilibria is not None:
            fields = "state", "stable", "stability", "disease_free", "globally_stable"
            data["equilibria"] = [
                {name: getattr(each, name) for name in fields}
                | {
                    "eigenvalues": [
                        [x.real, x.imag] for x in each.eigenvalues.astype(complex).tolist()
                    ]
                }
                | ({"lyapunov": str(each.lyapunov)} if each.globally_stable else {})
                for each in self.equilibria
            ]
            data["equilibria_complete"] = self.equilibria.complete
        if self.cooperativity is not None:
            data["cooperative"] = self.cooperativity.verdict
        return data | {"notes": list(dict.fromkeys(self._r0_notes() + self._equilibrium_notes()))}

    def _r0_notes(self, *, with_terms: bool = True) -> list[str]:
        notes = list(self.notes)
        if (generation := self.next_generation) is not None:
            notes += generation.notes
            if with_terms and len(terms := generation.terms) > 1:
                parts = [f"{value:.7g} ({' -> '.join(cycle)})" for cycle, value in terms.items()]
                notes.append(f"R0^{len(next(iter(terms)))} = {' + '.join(parts)}")
            if (
                self.formula is not None
                and {s.name for s in self.formula.free_symbols} & generation.state.keys()
            ):
                notes.append("In the formula, a compartment stands for its disease-free level.")
        failures = self.elasticities.failures if self.elasticities is not None else {}
        return notes + [f"No elasticity to {name}: {why}" for name, why in failures.items()]

    def _equilibrium_notes(self) -> list[str]:
        verdict = self.cooperativity.verdict if self.cooperativity else ""
        notes = self.equilibria.notes if self.equilibria is not None else []
        return notes + ([_COOPERATIVE[verdict]] if verdict in _COOPERATIVE else [])

    def _equilibrium_titles(self) -> list[str]:
        return [_title(each, self.next_generation is not None) for each in self.equilibria or ()]

    def __repr__(self) -> str:
        lines = []
        if self.next_generation is not None:
            lines.append(f"R0 = {self.next_generation.r0:.7g}")
        if self.formula is not None:
            from compartmental.render.formulas import abbreviated

            short, meanings = abbreviated(self.formula)
            lines += [f"   = {short}", *[f"  {name} = {meaning}" for name, meaning in meanings]]
        lines += [f"  {note}" for note in self._r0_notes()]
        if self.elasticities is not None:
            lines.append("Elasticities of R0")
            lines += [f"  {x:+.5f}  {name}" for name, x in self.elasticities.ranked().items()]
        if self.equilibria is not None:
            lines.append("Equilibria" if self.equilibria else "No equilibrium was found.")
            for title, each in zip(self._equilibrium_titles(), self.equilibria, strict=True):
                levels = ", ".join(f"{name} = {x:.7g}" for name, x in each.state.items() if x)
                lines += [f"  {title}", f"    {levels or 'all empty'}"]
            lines += [f"  {note}" for note in self._equilibrium_notes()]
        return "\n".join(lines)


def _title(equilibrium: Equilibrium, has_disease: bool) -> str:
    kind = ("disease-free, " if equilibrium.disease_free else "endemic, ") * has_disease
    stability = equilibrium.stability
    if equilibrium.globally_stable:
        stability = "globally stable, by a quadratic Lyapunov function"
    leading = equilibrium.eigenvalues[:1].real
    return kind + stability + "".join(f" (leading eigenvalue {rate + 0.0:.4g})" for rate in leading)
