"""The public names of the package."""

import importlib
import inspect

import spatialzoo as sz


def public_objects():
    """Each exported function and class, by its dotted name under `spatialzoo`."""
    found = {}
    for name in sz.__all__:
        member = getattr(sz, name)
        if not inspect.ismodule(member):
            found[name] = member
            continue
        for inner in importlib.import_module(member.__name__).__all__:
            if not inspect.ismodule(each := getattr(member, inner)):
                found[f"{name}.{inner}"] = each
    return found


def public_methods(cls):
    """The methods and properties that the class has from this package."""
    return {
        name: inspect.getattr_static(cls, name)
        for base in cls.__mro__
        if base.__module__.startswith("spatialzoo")
        for name, member in vars(base).items()
        if not name.startswith("_") and hasattr(member, "__get__")
    }
