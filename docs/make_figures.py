"""Draws the manual's figures by running the code on its page.

python docs/make_figures.py
"""

import contextlib
import io
import os
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parent

matplotlib.use("Agg")
page, names = (DOCS / "reporting.md").read_text(encoding="utf-8"), {}
with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
    os.chdir(folder)  # the page writes files
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    os.chdir(DOCS)

# The image figures/NAME.png is the page's variable NAME.
for name in re.findall(r"\(figures/(\w+)\.png\)", page):
    names[name].savefig(drawn := io.BytesIO(), dpi=110)
    small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=0)
    small.save(DOCS / "figures" / f"{name}.png", optimize=True)
