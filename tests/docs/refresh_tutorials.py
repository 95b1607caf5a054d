"""Follow the tutorials, and write what they print and draw into their pages and pictures.

    PYTHONPATH=tests python -m docs.refresh_tutorials [radiograph] [stars] [slurm]

It needs Chromium and, for the last, what `make test-slurm` needs. Only the names of the folder,
the user and the machine are changed. Read the prose again afterwards: it speaks of the output.
"""

import base64
import getpass
import re
import socket
import sys
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
from browser import visit
from docs.campaign import follow_campaign
from PIL import Image, ImageChops, ImageOps
from slurm.sandbox import sandbox

from docs.tutorials import FOLDER, follow, notebook

_PAGE = '<meta charset="utf-8"><body style="font: 14px sans-serif">{}'


def refresh(name, folder):
    if name == "slurm":
        with sandbox():
            followed = follow_campaign(folder, lambda link: _photograph(link, folder, "dashboard"))
        _save(Image.open(folder / "dashboard.png"), "images/slurm-dashboard.png")
    else:
        with notebook(folder) as run_cell:
            followed = follow(name, folder, run_cell)
    page = FOLDER / f"{name}.md"
    text = page.read_text()
    for step, outcome in reversed(followed):
        if step["shown"] is not None:
            start, end = step.span("shown")
            text = text[:start] + _anonymous(outcome.notes + outcome.printed, folder) + text[end:]
        if step["picture"]:
            _save(_picture(outcome, folder), step["picture"])
    page.write_text(text)


def _anonymous(text, folder):
    text = text.replace(str(folder), "/home/you/tutorial").replace(f"{getpass.getuser()}@", "you@")
    return re.sub(rf"\b{re.escape(socket.gethostname())}\b", "node1", text)


def _picture(outcome, folder):
    """The last thing that a cell displayed, or the picture that a command says it wrote."""
    if not outcome.displays:
        return Image.open(folder / re.search(r"\S+\.png", outcome.printed)[0])
    if "image/png" in outcome.displays[-1]:
        return Image.open(BytesIO(base64.b64decode(outcome.displays[-1]["image/png"])))
    cell = "".join(f"<div>{each['text/html']}</div><br>" for each in outcome.displays)
    (folder / "cell.html").write_text(_PAGE.format(cell))
    return Image.open(_photograph((folder / "cell.html").as_uri(), folder, "cell"))


def _photograph(address, folder, name):
    visit(
        address, f"--screenshot={folder / name}.png", "--window-size=1100,830", "--hide-scrollbars"
    )
    return folder / f"{name}.png"


def _save(picture, name):
    """Without its empty margin, and in few colours, to keep the repository small."""
    picture = picture.convert("RGB")
    ground = picture.getpixel((0, 0))
    content = ImageChops.difference(picture, Image.new("RGB", picture.size, ground)).getbbox()
    picture = ImageOps.expand(picture.crop(content), 8, ground)
    picture.thumbnail((1100, 1100), Image.Resampling.LANCZOS)
    # Greys get half of the palette to themselves, or they would take on a tint.
    values, colours = np.array(picture), picture.quantize(128, Image.Quantize.MAXCOVERAGE)
    is_grey = np.ptp(values, axis=2) < 3
    small = Image.fromarray(np.where(is_grey, values[..., 1] // 2, 128 + np.array(colours)))
    greys = np.linspace(0, 255, 128).round().astype(int).repeat(3)
    small.putpalette([*greys.tolist(), *colours.getpalette()[: 3 * 128]])
    small.save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    for tutorial in sys.argv[1:] or ("radiograph", "stars", "slurm"):
        with tempfile.TemporaryDirectory() as scratch:
            refresh(tutorial, Path(scratch).resolve())
