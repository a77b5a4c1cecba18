"""Accept the present public names and signatures as those that later releases must keep."""

import inspect
from pathlib import Path

import pymc_reliability as pmr

PINS = Path(__file__).parents[1] / "tests" / "fixtures" / "public-api.txt"


def signature(name):
    """The call as users write it, without annotations."""
    item = getattr(pmr, name)
    if inspect.isclass(item) and issubclass(item, Exception):
        return f"{name}({', '.join(base.__name__ for base in item.__bases__)})"
    if inspect.isclass(item) and hasattr(item, "dist"):  # PyMC hands the arguments on to dist
        own = inspect.signature(item.dist).parameters.values()
        first = next(iter(own)).kind is inspect.Parameter.POSITIONAL_ONLY
        kind = (
            inspect.Parameter.POSITIONAL_ONLY if first else inspect.Parameter.POSITIONAL_OR_KEYWORD
        )
        parameters = [inspect.Parameter("name", kind), *own]
    elif inspect.isclass(item):
        parameters = list(inspect.signature(item.__init__).parameters.values())[1:]
    else:
        parameters = inspect.signature(item).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters]
    return f"{name}{inspect.Signature(bare)}"


def pins():
    return "".join(f"{signature(name)}\n" for name in sorted(pmr.__all__))


if __name__ == "__main__":
    PINS.write_text(pins(), encoding="utf-8")
