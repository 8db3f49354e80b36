"""The help is read from the library's source, and must say what its docstrings say."""

import argparse
import inspect

import pytest
from numpydoc.docscrape import NumpyDocString

import spatialzoo as sz
from spatialzoo.cli import flags, parser
from spatialzoo.cli.signatures import factories, function, read_function

SOURCE = '''
@also_spelled(year="time", survey="time")
def model(formula, data, *, time: str, low: float = 0.5, high: float | None = None):
    """A summary.

    Parameters
    ----------
    formula
        With no type.
    time : {"a", "b"}, default: "a"
        The column: of times,
        on two lines.

        And 100% of a second paragraph.
    low, high : float, optional
        Shared.

    Returns
    -------
    time : pymc.Model
        Not a parameter.
    """
'''


def every_parser(each):
    yield each
    for action in each._actions:
        if isinstance(action, argparse._SubParsersAction):
            for inner in action.choices.values():
                yield from every_parser(inner)


def test_every_flag_has_help_of_its_own():
    for each in every_parser(parser.build_parser()):
        text = each.format_help()
        assert ">>>" not in text, each.prog
        for action in each._actions:
            if not isinstance(action, argparse._SubParsersAction):
                assert (action.help or "").partition("(default")[0].strip(), (
                    each.prog,
                    action.dest,
                )


@pytest.mark.parametrize("name", [*factories(), "sample", "read_table", "read_graph"])
def test_descriptions_are_those_that_numpydoc_reads(name):
    real = inspect.unwrap(getattr(sz.models if name in factories() else sz, name))
    read = function(real.__module__.removeprefix("spatialzoo."), name)
    expected = {
        argument: " ".join(" ".join(entry.desc).split())
        for entry in NumpyDocString(inspect.getdoc(real))["Parameters"]
        for argument in entry.name.split(", ")
    }
    assert read.help == expected
    assert [each.name for each in read.keywords] == inspect.getfullargspec(real).kwonlyargs


def test_typed_parameters_and_later_sections():
    assert read_function(SOURCE, "model").help == {
        "formula": "With no type.",
        "time": "The column: of times, on two lines. And 100% of a second paragraph.",
        "low": "Shared.",
        "high": "Shared.",
    }


@pytest.mark.parametrize("flag", ["--time", "--year", "--survey"])
def test_an_old_spelling_is_a_flag_too(flag):
    command = argparse.ArgumentParser()
    flags.add_keywords(command, read_function(SOURCE, "model"), "model")
    assert flags.given(command.parse_args([flag, "t"]), "model") == {"time": "t"}
    assert "100% of" in " ".join(command.format_help().split())
