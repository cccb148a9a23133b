"""The result of checking a model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import attrs

from compartmental.blocks.expressions import Expression
from compartmental.equations.system import System

Verdict = Literal["proved", "violated", "undecided"]
_LONGEST_LINE, _MOST_LINES = 300, 12


@attrs.frozen
class Finding:
    """One thing that is wrong, or that could not be settled.

    Attributes:
        flow: The name of the flow, or event, to blame.
        compartment: The name of the compartment that it affects.
        witness: For a violation, a point at which it happens, by name: every compartment, any
            parameter that must differ from the model's, and the time if that matters.
    """

    verdict: Verdict
    message: str
    flow: str | None
    compartment: str | None = None
    witness: Mapping[str, float] | None = None

    def __str__(self) -> str:
        return self.message


@attrs.frozen
class Outcome:
    """What one check found."""

    findings: list[Finding]

    @property
    def verdict(self) -> Verdict:
        """`"proved"`, `"violated"` (with a witness) or `"undecided"`."""
        verdicts = {finding.verdict for finding in self.findings}
        return "violated" if "violated" in verdicts else "undecided" if verdicts else "proved"


@attrs.frozen
class UnitCheck:
    """What the check of units found.

    Attributes:
        mismatches: Each names a block, two terms and their units.
        skipped: What could not be checked, and why.
        warnings: The mismatches, but for a flux that is right if a rate of 1 is understood.
    """

    verdict: Literal["consistent", "consistent where checked", "inconsistent", "none declared"]
    mismatches: list[str] = attrs.Factory(list)
    skipped: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)


@attrs.frozen(slots=False, repr=False, eq=False)
class CheckReport:
    """What `Model.check` found. Print it to read it.

    Attributes:
        positivity: Whether no compartment can go negative, for any values within bounds.
        conservation: Whether the `Conserved` claims hold, for any values within bounds.
        conserved: A basis of all conserved sums, each as `{compartment name: weight}`.
        bounds: The level that a population ends at or below, where its balance implies one.
        warnings: Unreachable compartments, unused parameters and units that do not agree.
        units: A `verdict` on the declared units, the `mismatches`, and what was `skipped`.
    """

    positivity: Outcome
    conservation: Outcome
    conserved: list[dict[str, float]]
    bounds: dict[str, float]
    warnings: list[str]
    _system: System
    _rates: dict[str, Expression]
    units: UnitCheck = UnitCheck("none declared")

    @property
    def ok(self) -> bool:
        """Whether nothing is violated or undecided. Warnings and units do not count."""
        return self.positivity.verdict == self.conservation.verdict == "proved"

    @cached_property
    def balances(self) -> dict[str, Any]:
        """Each population's rate of change, as a SymPy expression."""
        from compartmental.equations.symbolic import translator

        translate = translator(self._system)
        return {label: translate(rate).expand() for label, rate in self._rates.items()}

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON."""
        outcomes = {"positivity": self.positivity, "conservation": self.conservation}
        return {
            "ok": self.ok,
            **{k: {"verdict": o.verdict, **attrs.asdict(o)} for k, o in outcomes.items()},
            "conserved": self.conserved,
            "balances": {label: str(rate) for label, rate in self._rates.items()},
            "bounds": self.bounds,
            "warnings": self.warnings,
            "units": attrs.asdict(self.units),
        }

    def _sections(self) -> list[tuple[str, str, list[str]]]:
        """The report in words, as (heading, verdict or summary, lines)."""
        claims = self._system.blueprint.claims
        balances = []
        for label, rate in self._rates.items():
            balances.append(f"d({label})/dt = {rate}")
            if label in self.bounds:
                balances.append(f"{label} ends at or below {self.bounds[label]:,.7g}")
        units, has_units = self.units, self.units.verdict != "none declared"
        of_units = ["See the warnings below."] * bool(units.warnings)
        of_units += [line for line in units.mismatches if line not in units.warnings]
        sections = [
            ("Positivity", self.positivity.verdict, [*map(str, self.positivity.findings)]),
            (
                "Conservation claims",
                self.conservation.verdict if claims else "none made",
                [*map(str, self.conservation.findings)],
            ),
            ("Conserved sums", f"{len(self.conserved) or 'none'}", [*map(_sum, self.conserved)]),
            ("Balances", "", balances),
            *[("Units", units.verdict, of_units + units.skipped)] * has_units,
            ("Warnings", f"{len(self.warnings) or 'none'}", self.warnings),
        ]
        return [(heading, summary, _abridged(lines)) for heading, summary, lines in sections]

    def __repr__(self) -> str:
        return "\n".join(
            "\n  ".join([f"{heading}: {summary}".rstrip(), *lines])
            for heading, summary, lines in self._sections()
        )


def _sum(weights: Mapping[str, float]) -> str:
    terms = [
        ("- " if w < 0 else "+ ") + (name if abs(w) == 1 else f"{abs(w):.6g} {name}")
        for name, w in weights.items()
    ]
    return " ".join(terms).removeprefix("+ ")


def _abridged(lines: list[str]) -> list[str]:
    kept = [
        line if len(line) <= _LONGEST_LINE + 100 else f"{line[:_LONGEST_LINE]} ..."
        for line in lines[:_MOST_LINES]
    ]
    return kept + [f"... and {len(lines) - _MOST_LINES} more"] * (len(lines) > _MOST_LINES)
