"""Times each diagram of a gallery, from the model to a PNG file. Run: diagrams.py GALLERY.py

The gallery is a script whose `diagrams()` yields each title with its diagram.
"""

import runpy
import sys
import tempfile
import time
from pathlib import Path

import compartmental as cm

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        cm.load("sir").diagram().save(Path(folder, "imports.png"))
        print("| Diagram | Model and layout, s | PNG, s |\n|---|---|---|")
        start = time.perf_counter()
        for title, diagram in runpy.run_path(sys.argv[1])["diagrams"]():
            middle = time.perf_counter()
            diagram.save(Path(folder, "a.png"))
            print(f"| {title} | {middle - start:.2f} | {time.perf_counter() - middle:.2f} |")
            start = time.perf_counter()
