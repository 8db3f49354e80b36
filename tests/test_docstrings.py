"""Every public name has a numpydoc docstring and typed arguments, and its example runs."""

import doctest
import inspect
import re
import warnings
from unittest import mock

import pytest
from numpydoc.validate import Validator, get_doc_object, validate
from public import public_methods, public_objects

import spatialzoo as sz

PUBLIC = public_objects()
# A user calls the methods of these. Those of a term or a family are described by its contract.
PUBLIC |= {
    f"{name}.{method}": getattr(cls, method)
    for name, cls in PUBLIC.items()
    if name.startswith("geometry.") and inspect.isclass(cls)
    for method in public_methods(cls)
    if callable(getattr(cls, method))
}
STYLE = {
    "GL01",  # the summary stands on the line of the opening quotes, as PEP 257 allows
    "SS05",  # and may say what is returned, where numpydoc wants a verb
    "ES01",  # an extended summary,
    "SA01",  # a See Also section
    "EX01",  # and examples are optional, but for factories and terms
}


def is_term(member):
    return inspect.isclass(member) and issubclass(member, sz.priors.Term)


def is_factory_or_term(name):
    member = PUBLIC[name]
    return name.startswith("models.") or (is_term(member) and not inspect.isabstract(member))


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_numpydoc(name):
    errors = validate(f"spatialzoo.{name}")["errors"]
    assert not (found := [" ".join(error) for error in errors if error[0] not in STYLE]), found


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"InputError", "SpatialzooWarning"}))
def test_arguments_have_real_types(name):
    """Keywords that are only passed on, as `**options`, may be of any type."""
    member = PUBLIC[name]
    vague = [
        argument.name
        for argument in inspect.signature(member).parameters.values()
        if argument.name != "self"
        and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        and is_vague(argument.annotation)
    ]
    assert not vague, f"{name} has no real type for {vague}"


def is_vague(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return annotation is inspect.Parameter.empty or bool(re.search(r"\bAny\b", text))


@pytest.mark.parametrize("name", [name for name in PUBLIC if is_factory_or_term(name)])
def test_factories_and_terms_have_an_example_and_references(name):
    sections = Validator(get_doc_object(PUBLIC[name])).section_titles
    assert {"Examples", "References"} <= set(sections)
    assert re.search(rf"(>>>|\.\.\.) .*\b{name}\(", inspect.getdoc(PUBLIC[name]))


@pytest.mark.parametrize("name", [x for x in PUBLIC if ">>>" in (PUBLIC[x].__doc__ or "")])
def test_example_runs(name, tmp_path, monkeypatch):
    """An example imports what it needs. A line that samples is marked `# doctest: +SKIP`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sz, "sample", mock.Mock(side_effect=AssertionError("an example samples")))
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        result = runner.run(test, out=report.append)
    assert result.attempted
    assert not result.failed, "".join(report)
