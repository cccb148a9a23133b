"""From blocks to a graph, and from the graph to a system of equations."""
