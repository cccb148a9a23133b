"""Builds the manual into site/, with the figures that its examples draw.

Given pages, it only saves their figures as PNG in build/figures/, for an author to look at.
"""

import argparse
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # each core has a process of its own

from manual_examples import ROOT
from manual_figures import with_figures
from manual_marks import with_marks_filled

DOCS = ROOT / "docs"
FILLED = ROOT / "build" / "manual"  # the docs_dir of zensical.toml
PREVIEWS = ROOT / "build" / "figures"
PROCESSES = 2


def fill(page: Path) -> None:
    filled = FILLED / page.relative_to(DOCS)
    text = with_marks_filled(with_figures(page, filled.parent), filled.parent)
    filled.write_text(text, encoding="utf-8")


def build_site() -> int:
    shutil.rmtree(FILLED, ignore_errors=True)
    shutil.copytree(DOCS, FILLED, ignore=shutil.ignore_patterns("__pycache__", "builder"))
    with ProcessPoolExecutor(PROCESSES) as pool:
        list(pool.map(fill, sorted(DOCS.rglob("*.md"))))
    zensical = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    return subprocess.run(zensical, cwd=ROOT, check=False).returncode


def preview(page: Path) -> None:
    folder = PREVIEWS / page.stem
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with_figures(page.resolve(), folder, diagram_format="png")
    print("\n".join(map(str, sorted(folder.iterdir()))) or f"{page} draws no figure.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="such as docs/guides/sweeps.md")
    pages = parser.parse_args().pages
    for page in pages:
        if not page.is_file():
            parser.error(f"there is no page {page}")
        preview(page)
    if not pages:
        sys.exit(build_site())


if __name__ == "__main__":
    main()
