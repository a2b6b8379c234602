"""What a program written against the package can rely on, as plain data."""

import argparse
import inspect

import qsd_sparse as qsd
from qsd_sparse import _cli

MODULES = [qsd, qsd.models, qsd.exact, qsd.plot, qsd.montecarlo, qsd.distributed]
# Only the library makes these, so their constructors are not part of the promise.
RESULTS = ("Solution", "Estimate", "Comparison")


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """For each public name its parameters, or None if it is not called."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_us = name.endswith((*RESULTS, "Error", "Warning"))
            found[path] = parameters(value) if callable(value) and not made_by_us else None
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member, part in inspect.getmembers(value):
                    if not member.startswith("_"):
                        found[f"{path}.{member}"] = parameters(part) if callable(part) else None
    return found


def attributes():
    """The public attributes of each kind of result."""
    chain, jumps = qsd.models.sis(5, 1), [(-1, 1.0)]
    results = {
        "Solution": qsd.solve(chain),
        "Comparison": qsd.compare(chain, ["direct"]),
        "Estimate": qsd.simulate(chain, steps=10**6, rng=0),
        "Unbounded": qsd.Unbounded(jumps, start=1),
        "DiscreteLaw": qsd.exact.branching(0.5),
        "ContinuousLaw": qsd.exact.feller(1, 1),
    }
    return {name: [a for a in dir(item) if a[0] != "_"] for name, item in results.items()}


def flags():
    """For each command, how many values each of its flags and arguments takes."""
    [commands] = [a for a in _cli._parser()._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        name: {flag: a.nargs for a in parser._actions for flag in a.option_strings or [a.dest]}
        for name, parser in {"": _cli._parser(), **commands.choices}.items()
    }
