"""Flow diagrams: what to show, where each part goes, and the formats to draw it in."""
