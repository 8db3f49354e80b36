"""Things may be added to the public interface, and nothing that was released may go."""

import inspect
import json
import sys
from functools import cache

import pytest
from released.interface import RECORD, arguments, commands, members, result_layout

from spatialzoo import InputError

RELEASED = json.loads(RECORD.read_text())
SLOW = {"nuts"}  # it compiles the model

# Defaults that have changed on purpose: the argument, its released default and its new one.
NEW_DEFAULTS = {
    # Both fit no field. None also warns if a graph or coordinates were given.
    "models.crash_frequency": [("spatial", "'none'", "None")],
}

current_members, current_commands = cache(members), cache(commands)


class Entered(BaseException):
    """Ends a call as its body begins, and carries its arguments."""


def received(member, keywords):
    """The arguments that reach the body of a function, or of a class's `__init__`."""
    body = inspect.unwrap(member.__init__ if inspect.isclass(member) else member).__code__

    def stop(frame, event, _):
        if event == "call" and frame.f_code is body:
            raise Entered(dict(frame.f_locals))

    before = sys.getprofile()
    sys.setprofile(stop)
    try:
        member(**keywords)
    except Entered as entered:
        return entered.args[0]
    except (TypeError, InputError):  # the keyword is unknown, or its new spelling was given too
        return {}
    finally:
        sys.setprofile(before)


def new_spelling(member, old):
    """The argument that takes what is passed under an old keyword, or None if none does."""
    now, value = arguments(member), object()
    required = [
        k for k, (kind, default) in now.items() if default == "required" and "var_" not in kind
    ]
    for new in now:
        others = {name: None for name in required if name != new}
        if received(member, others | {old: value}).get(new) is value:
            return new
    return None


def breaks(member, released, new_defaults=()):
    """Each way in which a call that suited the released signature would now go wrong."""
    now, found, kept = arguments(member), [], set()
    for position, (old, (kind, default)) in enumerate(released.items()):
        if kind.startswith("var_"):
            found += [f"the {kind} {old} has gone"] * all(x != kind for x, _ in now.values())
            continue
        if (new := old if old in now else new_spelling(member, old)) is None:
            found.append(f"{old} is not accepted")
            continue
        kept.add(new)
        if now[new][0] not in (kind, "positional_or_keyword"):
            found.append(f"{old} was {kind}, and is {now[new][0]}")
        elif kind != "keyword_only" and list(now).index(new) != position:
            found.append(f"{old} has moved from position {position}")
        if (
            default not in ("required", now[new][1])
            and (old, default, now[new][1]) not in new_defaults
        ):
            found.append(f"the default of {old} was {default}, and is {now[new][1]}")
    return found + [
        f"{name} is new, and has no default"
        for name, (kind, default) in now.items()
        if name not in kept and default == "required" and not kind.startswith("var_")
    ]


def test_every_name_is_still_there():
    assert sorted(set(RELEASED["signatures"]) - set(current_members())) == []


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_calls_still_work(name):
    member, released = current_members()[name], RELEASED["signatures"][name]
    if released is None:  # a property or an exception
        assert arguments(member) is None
    else:
        assert breaks(member, released, NEW_DEFAULTS.get(name, ())) == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_released_commands_still_work(command):
    now, released = current_commands()[command], RELEASED["commands"][command]
    assert [flag for flag in released if flag not in now] == []
    for flag, (count, required, default, choices) in released.items():
        new_count, new_required, new_default, new_choices = now[flag]
        assert new_count == count or (count, new_count) == (None, "+"), flag
        assert new_required <= required, flag
        assert new_default == default, flag
        assert new_choices is None or (choices and set(choices) <= set(new_choices)), flag
    new = [flag for flag in now if all(now[flag] is not now[old] for old in released)]
    assert [flag for flag in new if now[flag][1]] == [], "new flags must be optional"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.long] * (x in SLOW)) for x in RELEASED["results"]]
)
def test_results_keep_their_groups_variables_dims_and_columns(name):
    assert sorted(set(RELEASED["results"][name]) - set(result_layout(name))) == []


@pytest.mark.parametrize(
    ("changed", "problem"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, None),
        (lambda a, b=1, c=2: None, None),
        (lambda a, b=1: None, "c is not accepted"),
        (lambda a, b=1, **options: None, "c is not accepted"),
        (lambda a, d=0, b=1, *, c=2: None, "b has moved from position 1"),
        (lambda a, *, b=1, c=2: None, "b was positional_or_keyword, and is keyword_only"),
        (lambda a, b=1, *, c=3: None, "the default of c was 2, and is 3"),
        (lambda a, b=1, *, c=2, d: None, "d is new, and has no default"),
    ],
)
def test_each_kind_of_break_is_found(changed, problem):
    assert breaks(changed, arguments(lambda a, b=1, *, c=2: None)) == [problem] * bool(problem)
