"""The SBML Test Suite's files and pass rules. Run this file to print the counts."""

import csv
from collections import Counter

import numpy as np
import pandas as pd
from support import ROOT

import compartmental as cm
from compartmental.formats.sbml.hierarchy import flatten

FOLDER = ROOT.parent / "shared" / "sbml"


def cases(suite):
    if not FOLDER.exists():
        return []
    with open(FOLDER / "cases.tsv", newline="") as listing:
        return [row for row in csv.DictReader(listing, delimiter="\t") if row["suite"] == suite]


class Case:
    def __init__(self, row):
        stem = FOLDER / row["suite"] / row["case"]
        self.path = f"{stem}-sbml-{row['level']}.xml"
        with open(f"{stem}-settings.txt") as lines:
            pairs = [line.partition(":") for line in lines]
        self.settings = {key.strip(): value.strip() for key, _, value in pairs}
        self.expected = pd.read_csv(f"{stem}-results.csv", skipinitialspace=True).rename(
            columns=str.strip
        )
        start, steps = float(self.settings["start"]), int(self.settings["steps"])
        self.times = start + np.arange(steps + 1) * float(self.settings["duration"]) / steps

    def names(self, key):
        return [name.strip() for name in self.settings.get(key, "").split(",") if name.strip()]

    def mismatches(self, engine):
        import libsbml

        run = cm.read_sbml(self.path).simulate(times=self.times, engine=engine)
        flatten(libsbml, document := libsbml.readSBML(self.path))
        wrong = []
        for at, name in enumerate(self.names("variables"), 1):
            got, expected = run[name], self.expected.iloc[:, at].to_numpy(float)
            if name in self.names("concentration"):
                got = got / run[document.getModel().getSpecies(name).getCompartment()]
            tolerances = float(self.settings["relative"]), float(self.settings["absolute"])
            if not np.allclose(got, expected, *tolerances, equal_nan=True):
                wrong.append(name)
        return wrong


def outcome(row, engine):
    try:
        return "WRONG" if Case(row).mismatches(engine) else "passed"
    except cm.ModelError as error:
        if " uses " not in str(error) and "compiled engine has no" not in str(error):
            raise
        return "refused: " + str(error).split(" uses ")[-1].removesuffix(
            ", which is not supported."
        )


if __name__ == "__main__":
    for engine in ("scipy", "compiled"):
        counts = Counter((row["scope"], outcome(row, engine)) for row in cases("semantic"))
        print(
            engine,
            *[f"{n:4} {scope}, {result}" for (scope, result), n in sorted(counts.items())],
            sep="\n",
        )
