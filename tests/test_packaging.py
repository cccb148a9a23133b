"""An editable install finds every file, so only this notices one that a wheel would lack."""

import tomllib
from fnmatch import fnmatch

from support import ROOT


def test_a_wheel_would_hold_every_file_of_the_packages():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    kinds, packages = ["*.py", *settings["package-data"]["*"]], set()
    for name, folder in settings["package-dir"].items():
        for path in (ROOT / folder).rglob("[!.]*.*"):
            if path.suffix != ".pyc":
                assert any(fnmatch(path.name, kind) for kind in kinds), path
                packages.add(".".join([name, *path.parent.relative_to(ROOT / folder).parts]))
    assert packages == set(settings["packages"])
