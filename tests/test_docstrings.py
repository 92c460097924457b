"""Every public name documents its parameters and its result.

A parameter or a field has a row of its own: its name, two spaces or more, and what it is. Names
that belong together may share a row. A function's result is in a paragraph that begins "Returns".
"""

import inspect
import re
from functools import cached_property

import pytest

import mor_plugins
from mor_plugins import hooks, testing

PACKAGES = ("mor_plugins", "netlist", "adapters")
ROW = re.compile(r"(?m)^((?:\*{0,2}\w+(?:\(\w*\))?(?:, )?)+) {2,}\S")


def is_ours(thing):
    return getattr(thing, "__module__", "").split(".")[0] in PACKAGES


def members(kind):
    """The public methods and properties of a class, with those that it inherits from ours."""
    names = {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    fields = getattr(kind, "__dataclass_fields__", ())
    for name in sorted(names):
        if name.startswith("_") or name in fields:
            continue
        member = getattr(kind, name)
        if inspect.isroutine(member) or isinstance(member, property | cached_property):
            yield name, member


def public_names():
    found = {name: getattr(mor_plugins, name) for name in mor_plugins.__all__}
    found |= {f"testing.{name}": getattr(testing, name) for name in testing.__all__}
    found |= {f"hooks.{name}": hook for name, hook in vars(hooks).items() if name[:4] == "mor_"}
    for owner, kind in list(found.items()):
        if inspect.isclass(kind):
            found |= {f"{owner}.{name}": member for name, member in members(kind)}
    return found


def description(thing):
    """The docstring, and a constructor's own. One that Python made from the fields is none."""
    text = inspect.getdoc(thing) or ""
    if not inspect.isclass(thing):
        return text
    if not thing.__doc__ or text.startswith(f"{thing.__name__}("):
        return ""
    if is_ours(thing.__init__) and thing.__init__.__doc__:
        return f"{text}\n{inspect.getdoc(thing.__init__)}"
    return text


def gaps(thing):
    """What the docstring of `thing` leaves out, or has too much of."""
    text = description(thing)
    if not text:
        return ["no docstring"]
    is_function = inspect.isfunction(thing) or inspect.ismethod(thing)
    if not (is_function or inspect.isclass(thing)):
        return []
    if inspect.isclass(thing) and thing.__init__ is Exception.__init__:
        return []
    signature = inspect.signature(thing)
    rows = {name for row in ROW.findall(text) for name in re.findall(r"(?<!\()\b\w+", row)}
    parameters = signature.parameters.keys() - {"self"}
    found = [f"no row for {name}" for name in sorted(parameters - rows)]
    if is_function:
        found += [f"{name} is no parameter" for name in sorted(rows - parameters)]
        has_result = signature.return_annotation not in ("None", None)
        if has_result and not re.search(r"(?m)^Returns ", text):
            found.append("no paragraph that begins with Returns")
    return found


def test_every_public_name_documents_its_parameters_and_result():
    found = [f"{name}: {gap}" for name, thing in public_names().items() for gap in gaps(thing)]
    assert not found, "\n".join(found)


def test_methods_and_hooks_count_as_public():
    expected = {"reduce", "Reduction.as_dict", "Layout.nets", "Multiport.around", "hooks.mor_adopt"}
    assert expected <= public_names().keys()


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        ("Scale.\n\nx, gain  Numbers.\n\nReturns their product.", []),
        (None, ["no docstring"]),
        ("Scale by `gain`.\n\nx  A number.\n\nReturns the product.", ["no row for gain"]),
        ("Scale.\n\nx, gain, y  Numbers.\n\nReturns their product.", ["y is no parameter"]),
        ("Scale.\n\nx, gain  Numbers.", ["no paragraph that begins with Returns"]),
    ],
)
def test_a_gap_is_found(docstring, expected):
    def scale(x: float, gain: float) -> float:
        return x * gain

    scale.__doc__ = docstring
    assert gaps(scale) == expected
