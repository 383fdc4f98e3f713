"""Pickling a task for a worker, together with the user's own Equinox classes.

A class from a script or a notebook is sent by value. Cloudpickle would create it empty and fill it
afterwards, but Equinox reads the fields at the moment a class is created, so they are sent first.
"""

import abc
import dataclasses
import inspect
import io
import sys
import types
import uuid
import weakref
from typing import Any

import cloudpickle
import equinox as eqx

from rtdjax.models.equations import Explicit, explicit_class

# A class keeps its identity on a worker from task to task, and with it its compiled programs.
_TOKENS: "weakref.WeakKeyDictionary[type, str]" = weakref.WeakKeyDictionary()
_RECEIVED: dict[str, type] = {}
_FIELD_OPTIONS = ("default", "default_factory", "init", "kw_only")


def packed(task: object) -> bytes:
    """Pickle a task, so that `pickle.loads` restores it on a worker."""
    file = io.BytesIO()
    _Packer(file).dump(task)
    return file.getvalue()


class _Packer(cloudpickle.Pickler):
    """A pickler that sends by value the Equinox classes that a worker could not import."""

    def reducer_override(self, obj: Any) -> Any:
        if not (isinstance(obj, type) and issubclass(obj, eqx.Module)) or _can_be_imported(obj):
            return super().reducer_override(obj)
        if issubclass(obj, Explicit):
            parameters = tuple(field.name for field in dataclasses.fields(obj)[1:])
            return explicit_class, (obj.__name__, obj.variables, parameters)
        declared = _declared_names(obj)
        fields = {field.name: _options(field) for field in dataclasses.fields(obj) if field.name in declared}
        members = {
            name: member
            for name, member in vars(obj).items()
            if name not in fields and _is_user_defined(name, member)
        }
        token = _TOKENS.setdefault(obj, uuid.uuid4().hex)
        arguments = token, obj.__name__, obj.__module__, obj.__bases__, fields
        # The members come afterwards, since a method may refer to its own class.
        return _empty_class, arguments, members, None, None, _fill_class


def _declared_names(cls: type) -> set[str]:
    """Return the names that the class itself annotates."""
    if sys.version_info < (3, 14):
        return set(inspect.get_annotations(cls))
    import annotationlib

    # There annotations are worked out only when asked for, and may name what no longer exists.
    return set(annotationlib.get_annotations(cls, format=annotationlib.Format.FORWARDREF))


def _options(field: dataclasses.Field) -> dict[str, Any]:
    """Return the arguments with which `dataclasses.field` would make this field again."""
    options = {"metadata": dict(field.metadata)} | {name: getattr(field, name) for name in _FIELD_OPTIONS}
    return {name: value for name, value in options.items() if value is not dataclasses.MISSING}


def _can_be_imported(cls: type) -> bool:
    """Tell whether a worker would get this very class by importing its name."""
    by_value = cloudpickle.list_registry_pickle_by_value()
    if cls.__module__ == "__main__" or any(f"{cls.__module__}.".startswith(f"{name}.") for name in by_value):
        return False
    imported = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        imported = getattr(imported, name, None)
    return imported is cls


def _is_user_defined(name: str, member: object) -> bool:
    """Tell the user's members from those that `dataclass` and `abc` generate again on the worker."""
    if not name.startswith(("__", "_abc")):
        return True
    if name.startswith("__annotate"):
        return False
    function = getattr(member, "__wrapped__", member)
    return isinstance(function, types.FunctionType) and function.__code__.co_filename != "<string>"


def _empty_class(token: str, name: str, module: str, bases: tuple[type, ...], fields: dict[str, Any]) -> type:
    """Return the class that `token` stands for. The first time, create it with its fields and no members."""
    for cls, sent_token in _TOKENS.items():  # a worker may be a thread of the sender
        if sent_token == token:
            return cls
    if token not in _RECEIVED:
        members = {field: dataclasses.field(**options) for field, options in fields.items()}
        members |= {"__module__": module, "__annotations__": dict.fromkeys(fields, Any)}
        _RECEIVED[token] = types.new_class(name, bases, exec_body=lambda namespace: namespace.update(members))
    return _RECEIVED[token]


def _fill_class(cls: type, members: dict[str, Any]) -> None:
    """Give a received class its members, unless it is the sender's original."""
    if cls not in _TOKENS:
        for name, member in members.items():
            setattr(cls, name, member)
        abc.update_abstractmethods(cls)
