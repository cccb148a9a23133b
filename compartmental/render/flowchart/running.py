"""Calls to Graphviz, which keeps global state."""

from __future__ import annotations

import json
import threading

from compartmental.forks import hold_across_forks

_LOCK = threading.Lock()
hold_across_forks(_LOCK)


def drawn(source: str, kind: str, program: str = "nop2") -> bytes:
    import pygraphviz

    with _LOCK:
        return bytes(pygraphviz.AGraph(string=source).draw(format=kind, prog=program))


def laid_out(source: str) -> dict[str, complex]:
    """The centre of each node, as `dot` places it."""
    import pygraphviz

    with _LOCK:
        graph = pygraphviz.AGraph(string=source)
        graph.graph_attr.update(splines="none")
        graph.layout("dot")
        return {str(node): complex(*json.loads(f"[{node.attr['pos']}]")) for node in graph}
