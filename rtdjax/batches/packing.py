"""Packing a task for a worker, with the user's own Equinox classes.

A class from a script or a notebook is sent by value. Equinox learns its fields when the class is made, and
cloudpickle would make it empty and fill it afterwards.
"""

import abc
import dataclasses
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


def packed(task: Any) -> bytes:
    _Packer(file := io.BytesIO()).dump(task)
    return file.getvalue()


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not (isinstance(obj, type) and issubclass(obj, eqx.Module)) or _can_be_imported(obj):
            return super().reducer_override(obj)
        if issubclass(obj, Explicit):
            parameters = tuple(field.name for field in dataclasses.fields(obj)[1:])
            return explicit_class, (obj.__name__, obj.variables, parameters)
        fields = {
            field.name: {"metadata": dict(field.metadata)}
            | {
                name: own
                for name in _FIELD_OPTIONS
                if (own := getattr(field, name)) is not dataclasses.MISSING
            }
            for field in dataclasses.fields(obj)
            if field.name in vars(obj).get("__annotations__", {})
        }
        members = {
            name: own for name, own in vars(obj).items() if name not in fields and _is_users(name, own)
        }
        about = _TOKENS.setdefault(obj, uuid.uuid4().hex), obj.__name__, obj.__module__, obj.__bases__, fields
        # The members come afterwards, since a method may refer to its own class.
        return _empty_class, about, members, None, None, _fill_class


def _can_be_imported(kind: type) -> bool:
    by_value = cloudpickle.list_registry_pickle_by_value()
    if kind.__module__ == "__main__" or any(
        f"{kind.__module__}.".startswith(f"{name}.") for name in by_value
    ):
        return False
    found: Any = sys.modules.get(kind.__module__)
    for name in kind.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is kind


def _is_users(name: str, member: Any) -> bool:
    """Of special methods, only those that were written in a file; the dataclass makes its own again."""
    if not name.startswith(("__", "_abc")):
        return True
    function = getattr(member, "__wrapped__", member)
    return isinstance(function, types.FunctionType) and function.__code__.co_filename != "<string>"


def _empty_class(token: str, name: str, module: str, bases: tuple[type, ...], fields: dict[str, Any]) -> type:
    for kind, own in _TOKENS.items():  # a worker may be a thread of the sender
        if own == token:
            return kind
    if token not in _RECEIVED:
        members = {own: dataclasses.field(**options) for own, options in fields.items()}
        members |= {"__module__": module, "__annotations__": dict.fromkeys(fields, Any)}
        _RECEIVED[token] = types.new_class(name, bases, exec_body=lambda namespace: namespace.update(members))
    return _RECEIVED[token]


def _fill_class(kind: type, members: dict[str, Any]) -> None:
    if kind not in _TOKENS:
        for name, member in members.items():
            setattr(kind, name, member)
        abc.update_abstractmethods(kind)
