"""Draw the manual's pictures, by running the examples on its pages.

    python scripts/make_pictures.py [PAGE ...]

An image under docs/pictures/ that directly follows a Python block is the figure that the block drew
last. So a picture cannot drift away from its example.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLE = re.compile(
    r"^```python(?: slow)?\n(?P<code>.*?)^```\n\s*(?:!\[[^\]]*\]\((?P<image>[^)]+\.png)\))?",
    re.DOTALL | re.MULTILINE,
)
WIDEST = 1100  # pixels


def save(figure: plt.Figure, path: Path) -> None:
    """A palette of 128 colours makes the file about a third of the size."""
    drawn = io.BytesIO()
    dpi = min(120, WIDEST / figure.get_figwidth())
    figure.savefig(drawn, format="png", dpi=dpi, bbox_inches="tight", facecolor="white")
    image = Image.open(drawn).convert("RGB")
    path.parent.mkdir(exist_ok=True)
    image.quantize(128, Image.Quantize.MAXCOVERAGE, 2, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


def draw(page: Path) -> None:
    examples = list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))
    while examples and not examples[-1]["image"]:
        examples.pop()
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number, example in enumerate(examples, 1):
            exec(compile(example["code"], f"{page.name}, example {number}", "exec"), namespace)
            path = (page.parent / (example["image"] or "")).resolve()
            if path.parent == DOCS / "pictures":
                if not plt.get_fignums():
                    raise SystemExit(f"{page.name}: the example above {path.name} draws nothing.")
                save(plt.gcf(), path)
            plt.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(DOCS.rglob("*.md")))
    plt.switch_backend("agg")
    for page in parser.parse_args().pages:
        draw(page.resolve())


if __name__ == "__main__":
    main()
