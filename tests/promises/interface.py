"""Describes the interface of whichever tiledfusion is imported, in a form that JSON can hold."""

import dataclasses
import inspect
import re

import click


def _shown(value):
    """Without a function's place in memory."""
    return re.sub(" at 0x[0-9a-f]+", "", repr(value))


def parameters_of(function):
    return [
        {
            "name": parameter.name,
            "kind": parameter.kind.name,
            "default": None if parameter.default is parameter.empty else _shown(parameter.default),
        }
        for parameter in inspect.signature(function).parameters.values()
    ]


def members_of(cls):
    """The parameters of each public method, and None for each public attribute."""
    fields = [field.name for field in dataclasses.fields(cls)]
    members = {}
    for name in sorted({*dir(cls), *fields}):
        if not name.startswith("_"):
            member = getattr(cls, name, None)
            members[name] = parameters_of(member) if inspect.isroutine(member) else None
    return members


def flags_of(command):
    """For each spelling of each option, whether it takes a value, and may be repeated."""
    return {
        spelling: {"takes_value": not option.is_flag, "repeats": option.multiple}
        for option in command.params
        if isinstance(option, click.Option)
        for spelling in option.opts
    }


def key_paths(value, prefix=""):
    """Every key of a JSON value, at any depth, such as `.bands[].shift`."""
    paths = set()
    if isinstance(value, dict):
        for key, item in value.items():
            paths |= {f"{prefix}.{key}"} | key_paths(item, f"{prefix}.{key}")
    elif isinstance(value, list):
        for item in value:
            paths |= key_paths(item, f"{prefix}[]")
    return paths
