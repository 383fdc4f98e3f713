"""Writes docs/api.md from the docstrings, so that it reads in the repository as it does on the site."""

import dataclasses
import functools
import inspect
import re
from pathlib import Path
from typing import Any

import rtdjax
from rtdjax.numerics.user_code import is_built_in

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
TOPICS = {
    "Data": ("read inspect Inspection prepare Record Note Experiment InputError"),
    "Models": (
        "parse_model Model Element DensityElement parameter Moments Delay Bypass Tank Tanks Laminar "
        "DispersionFixedInlet DispersionClosedOpen DispersionOpenOpen DispersionClosedClosed TwoRegion "
        "MatrixDiffusion Lognormal Zusatz Gaussian Chest ChestRecirculating Series Parallel Recycle "
        "Flowsheet ODE trainable simulate state_space Diffrax"
    ),
    "Columns": "Column LinearSorptionColumn LangmuirColumn FreundlichColumn FirstOrderColumn MonodColumn",
    "Plants": "Plant mixing_time trace_lots ProbeDesign",
    "Fitting": (
        "fit Fit Finding objective Objective Estimate Band Genetic load compare Ranking fit_many use_cache "
        "Batch moments MomentEstimate"
    ),
    "Analysis": (
        "profile Profiles Profile bootstrap Bootstrap band validate Validation log_likelihood sample Samples "
        "indices attenuation Attenuation off_specification OffSpecification deconvolve Deconvolution "
        "design Design react reacting_outlet Reaction"
    ),
    "Structure": ("discover Discovery incidence from_incidence Incidence episodes Episode"),
    "Varying flow": ("track Track Tracker Estimates resample Resampled"),
}
_MADE_BY_USERS = ("Record", "Experiment", "Diffrax", "Genetic", "Tracker")
_OPENING = """# API reference

Each name is imported from `rtdjax` itself. A parameter that is left at `nan` has no value yet.
`python -m experiments.reference_page` writes this page from the docstrings."""


def _written(argument: inspect.Parameter) -> str:
    """Without its annotation."""
    if (default := argument.default) is argument.empty:
        return {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(
            argument.kind, ""
        ) + argument.name
    return f"{argument.name}={default!r}".replace("'", '"').replace("<factory>", "...")


def _call(name: str, function: Any) -> str:
    arguments = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    texts, kinds = list(map(_written, arguments)), [one.kind for one in arguments]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        texts.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return f"{name}({', '.join(texts)})"


def _prose(docstring: str | None) -> list[str]:
    """Its paragraphs, with the arguments as a list."""
    text, _, arguments = inspect.cleandoc(docstring or "").partition("Args:\n")
    entries = (" ".join(own.split()).partition(": ") for own in re.split(r"\n {4}(?=\S)", arguments) if own)
    listed = "\n".join(f"- `{names.replace(', ', '`, `')}`: {meaning}" for names, _, meaning in entries)
    return [own for own in (text.strip(), listed) if own]


def _own_members(kind: type) -> dict[str, Any]:
    """With those of its bases that have no entry of their own."""
    bases = [own for own in kind.__mro__[1:] if getattr(rtdjax, own.__name__, None) is own]
    hidden = [own for own in kind.__mro__ if is_built_in(own) and not any(issubclass(b, own) for b in bases)]
    members = {name: own for one in reversed(hidden) for name, own in vars(one).items() if name[0] != "_"}
    return {name: own for name, own in members.items() if not any(hasattr(base, name) for base in bases)}


def _member_lines(kind: type) -> list[str]:
    lines = []
    for name, member in _own_members(kind).items():
        if isinstance(member, property | functools.cached_property):
            shown, docstring = name, member.__doc__
        elif inspect.isfunction(function := getattr(kind, name)) or inspect.ismethod(function):
            shown, docstring = _call(name, function), function.__doc__
        else:
            continue
        lines.append(f"- `{shown}`" + (f": {' '.join(docstring.split())}" if docstring else ""))
    return lines


def _class_entry(name: str, kind: type) -> list[str]:
    fields = getattr(kind, "_fields", None) or [
        own.name for own in (dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ())
    ]
    public = ", ".join(f"`{own}`" for own in fields if own[0] != "_")
    # A result is only ever returned, so its fields say more than its constructor.
    is_made_by_users = issubclass(kind, rtdjax.Model) or name in _MADE_BY_USERS
    docstring = vars(kind).get("__doc__") or ""
    parts = [f"`{_call(name, kind.__init__)}`"] * (is_made_by_users and not inspect.isabstract(kind))
    parts += [] if docstring.startswith(f"{name}(") else _prose(docstring)
    parts += [f"Fields: {public}."] * bool(public and not is_made_by_users)
    members = _member_lines(kind)
    return parts + ["Members:", "\n".join(members)] * bool(members)


def page() -> str:
    parts = [_OPENING, "\n".join(f"- [{topic}](#{topic.lower().replace(' ', '-')})" for topic in TOPICS)]
    for topic, names in TOPICS.items():
        parts.append(f"## {topic}")
        for name in names.split():
            found = getattr(rtdjax, name)
            parts.append(f"### {name}")
            parts += (
                _class_entry(name, found)
                if isinstance(found, type)
                else [f"`{_call(name, found)}`", *_prose(found.__doc__)]
            )
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
