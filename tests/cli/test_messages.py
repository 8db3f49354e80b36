"""A command's advice names its own flags, never Python."""

import ast
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spatialzoo.cli.messages import for_a_command
from spatialzoo.cli.parser import flags_by_keyword, parse
from spatialzoo.cli.signatures import PACKAGE, factories

FLAGS = {name: f"--{name}".replace("_", "-") for name in ["decimal", "dayfirst", "text", "snap"]}
FLAGS |= {"hold_at_mode": "--hold-at-mode", "draws": "--draws"}


@pytest.mark.parametrize(
    ("library", "command"),
    [
        (
            "Pass decimal=\",\", dayfirst=False or text=['id'], not sd=2.",
            "Pass --decimal \",\", --no-dayfirst or --text 'id', not sd=2.",
        ),
        ("hold_at_mode needs\n  more `draws`.", "--hold-at-mode needs more --draws."),
        ("A gap. Give snap= to sz.read_graph or sz.geometry.as_graph.", "A gap. Give --snap."),
        ("Bad. Check those rows; sz.diagnostics.loo refits them.", "Bad. Check those rows."),
        ("Bad. Use az.compare, or raise `draws`.", "Bad. Raise --draws."),
        ("Bad. make_mesh, in sz.geometry, makes one.", "Bad."),
        ("Bad. Pass margin=3. Or mend it.", "Bad. Or mend it."),
        ("Coarse. Use make_mesh(..., edge=2.5).", "Coarse. Use --mesh-edge 2.5."),
        ('Use priors={"sd": pm.Gamma.dist(2, 1)}.', 'Use --prior "sd=Gamma(2, 1)".'),
        ("Bad. Write bs(x, df=4) in the formula.", "Bad. Write bs(x, df=4) in the formula."),
        ("No file runs/hold_at_mode.csv. Make it.", "No file runs/hold_at_mode.csv. Make it."),
    ],
)
def test_translations(library, command):
    assert for_a_command(library, FLAGS) == command


@given(st.lists(st.sampled_from(["draws=3", "`text`", ". ", "; ", "Use ", "hold_at_mode", "sz.x"])))
def test_a_users_own_text_is_left_alone(words):
    message = f"A cell is wrong. It holds {''.join(words)!r} in row 3."
    assert for_a_command(message, FLAGS) == message


def messages(path):
    """Each text of several sentences in the file that is no docstring, with 7 for its values."""
    inner = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Expr):
            inner.add(node.value)
        if isinstance(node, ast.Constant | ast.JoinedStr) and node not in inner:
            parts = getattr(node, "values", [node])
            inner.update(parts)
            text = "".join(str(x.value) if isinstance(x, ast.Constant) else "7" for x in parts)
            if re.search(r"\. \w", text):
                yield text


def test_no_message_of_the_package_gives_a_command_python_for_advice():
    flags = {}
    for name, factory in factories().items():
        needs = [word for x in factory.keywords if x.required for word in (f"--{x.name}", "a")]
        flags |= flags_by_keyword(parse(["fit", name, "y ~ 1", "a.csv", *needs]).parser)
    texts = {text: path for path in Path(PACKAGE).rglob("*.py") for text in messages(path)}
    assert len(texts) > 200
    keywords = "|".join(flags)
    for text, path in texts.items():
        said = re.sub(r"(?<!\w)'[^']*'|\"[^\"]*\"", "", for_a_command(text, flags))
        advice = said.partition(". ")[2]
        assert not re.search(r"\b(sz|pm|az|pd|idata)\.[a-z]", advice), (path, said)
        assert not re.search(rf"`({keywords})`|(?<![\w(])({keywords})=", said), (path, said)
