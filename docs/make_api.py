"""Write api.md from the docstrings. The tests fail if it is stale."""

import inspect
import re
from pathlib import Path

import qsd_sparse as qsd

MODULES = [qsd, qsd.models, qsd.exact, qsd.plot, qsd.montecarlo, qsd.distributed]
HEAD = """# API reference

These are all the public names; any that start with an underscore may change. A "model" is a
`Chain`, `Reactions`, a `Diffusion`, `Unbounded` or `Periodic`, or a matrix or a graph. The examples
assume `import qsd_sparse as qsd`, `numpy as np`, `networkx as nx` and `pathlib.Path`.

`python docs/make_api.py` writes this page from the docstrings."""


def public():
    """Each public name with its object, and the members that no earlier class has shown."""
    seen = []
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value) or value in seen:
                continue
            seen.append(value)
            yield (path := f"{module.__name__.replace('qsd_sparse', 'qsd')}.{name}"), value
            ours = inspect.isclass(value) and not issubclass(value, Exception)
            for member, part in inspect.getmembers(value) if ours else ():
                own = getattr(part, "fget", None) or getattr(part, "func", part)
                is_ours = str(getattr(own, "__module__", "")).startswith("qsd_sparse")
                if is_ours and member[0] != "_" and part not in seen:
                    seen.append(part)
                    yield f"{path}.{member}", part


def signature(value):
    if not callable(value) or (
        "Parameters\n" not in inspect.getdoc(value) and inspect.isclass(value)
    ):
        return ""
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def markdown(docstring):
    summary, *sections = re.split(r"\n*^(\w+)\n-{4,}\n", docstring, flags=re.MULTILINE)
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
            continue
        entries = (entry.split("\n", 1) for entry in re.split(r"\n(?=\S)", body))
        lines = (
            f"- `{head}`" + "".join(f": {' '.join(text.split())}" for text in rest)
            for head, *rest in entries
        )
        parts += [f"*{title}*", "\n".join(lines)]
    return "\n\n".join(parts)


def page():
    parts, owner = [HEAD], "?"
    for path, value in public():
        member = path.startswith(f"{owner}.")
        owner = owner if member else path
        call = (
            f"`{path.rpartition('.')[2]}{arguments}`\n\n" if (arguments := signature(value)) else ""
        )
        parts.append(
            f"{'###' if member else '##'} {path}\n\n{call}{markdown(inspect.getdoc(value))}"
        )
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
