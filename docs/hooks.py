"""Fills the manual's `<!-- model: NAME -->` and `<!-- plugins -->` marks from the code itself."""

import base64
import html
import inspect
import re

import compartmental as cm


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"<!-- model: (\w+) -->", lambda mark: describe(mark[1]), markdown)
    markdown = re.sub(r"<!-- diagram: (\w+) -->", lambda mark: picture(cm.load(mark[1])), markdown)
    return markdown.replace("<!-- plugins -->", plugins())


def describe(name):
    model = cm.load(name)
    about = [model.description, f"Source: {model.source}", *model.notes]
    compartments = [
        (c.name, f"{model.initial[c.name]:g}", c.unit, c.description)
        for c in model.compartments.values()
    ]
    parameters = [
        (p.name, f"{model.values[p.name]:g}", p.unit, span(p.typical), p.description)
        for p in model.parameters.values()
    ]
    equations = [f"d{x}/dt = {rate}" for x, rate in model.equations(expand=False).items()]
    equations += [f"{x.name} = {x.expression}" for x in model.observables.values()]
    equations += [f"{x.name} = {x.expression(cm.t)}" for x in model.forcings.values()]
    return "\n\n".join(
        [
            "## The model",
            *(f"<p>{html.escape(text)}</p>" for text in about),
            picture(model),
            "```text\n" + "\n".join(equations) + "\n```",
            table(("Compartment", "Initial", "Unit", "Meaning"), compartments),
            table(("Parameter", "Value", "Unit", "Typical", "Meaning"), parameters),
        ]
    )


def picture(model):
    drawing = base64.b64encode(model.diagram().to_svg().encode()).decode()
    return f"![The flow diagram](data:image/svg+xml;base64,{drawing})"


def span(pair):
    return "" if pair is None else "{:g} to {:g}".format(*pair)


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell or "" for cell in line) + " |" for line in lines)


def plugins():
    """mkdocstrings reads source folders, and this package is installed under another name."""
    import compartmental_plugins

    kinds = [getattr(compartmental_plugins, name) for name in compartmental_plugins.__all__]
    return "\n\n".join(
        f"::: plugins.{inspect.getmodule(k).__name__.split('.')[-1]}.{k.__name__}" for k in kinds
    )
