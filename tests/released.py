"""The public interface as plain data. To record a release: python tests/released.py COMMIT"""

import importlib
import inspect
import json
import pkgutil
import sys
from importlib import metadata
from pathlib import Path

import typer.main

import compartmental
import compartmental_models
import compartmental_plugins
from compartmental.cli import app

RECORDS = Path(__file__).parent / "stored"


def signature(thing):
    """Such as "a, b=, *, c=, **rest", or None for what users do not call."""
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return None
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return None
    bare = [p.replace(annotation=p.empty, default=p.empty) for p in parameters]
    optional = {p.name for p in parameters if p.default is not p.empty}
    words = str(inspect.Signature(bare))[1:-1].split(", ")
    return ", ".join(word + "=" * (word in optional) for word in words)


def accepts_every_call(new, old):
    """Whether each call that fits the old signature fits the new one, with the same meaning."""

    def parts(text):
        words = [word for word in text.split(", ") if word]
        star = next((at for at, word in enumerate(words) if word[0] == "*"), len(words))
        unnamed = words.index("/") if "/" in words else 0
        return [w.rstrip("=") for w in words[:star] if w != "/"], set(words) - {"*", "/"}, unnamed

    (places, words, unnamed), (old_places, old_words, old_unnamed) = parts(new), parts(old)
    added = {word for word in words - old_words if word[0] != "*"}
    return (
        places[: len(old_places)] == old_places
        and unnamed <= old_unnamed
        and all(word in words or f"{word}=" in words for word in old_words)
        and all(word.endswith("=") for word in added)
    )


def _public_things():
    for package in (compartmental, compartmental_plugins):
        yield from ((f"{package.__name__}.{n}", getattr(package, n)) for n in package.__all__)
    for found in pkgutil.iter_modules(compartmental_models.__path__, "compartmental_models."):
        if "._" not in found.name:
            for name, thing in vars(importlib.import_module(found.name)).items():
                if name[0] != "_" and (
                    name.isupper() or getattr(thing, "__module__", "") == found.name
                ):
                    yield f"{found.name}.{name}", thing


def interface():
    found = {}
    for name, thing in _public_things():
        # Users are given results, and never build them.
        is_result = inspect.isclass(thing) and ".analysis." in thing.__module__
        found[name] = None if is_result else signature(thing)
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            members = [pair for pair in inspect.getmembers(thing) if pair[0][0] != "_"]
            found |= {f"{name}.{member}": signature(value) for member, value in members}
    for point in metadata.distribution("compartmental-framework").entry_points:
        found[f"entry point {point.group} {point.name}"] = None
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for p in command.params for flag in (*p.opts, *p.secondary_opts)]
        found |= dict.fromkeys(f"command {name} {flag}" for flag in flags)
    return found


if __name__ == "__main__":
    (RECORDS / f"interface_{sys.argv[1]}.json").write_text(json.dumps(interface(), indent=0) + "\n")
