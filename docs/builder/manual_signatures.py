"""Gives the reference the arguments of attrs classes, whose source has no `__init__` to read."""

import inspect
import pkgutil
from typing import Any

import attrs
import griffe


class AttrsSignatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if "__init__" in cls.members or not any(
            "attrs." in d.callable_path for d in cls.decorators
        ):
            return
        module = cls.module.path.replace("plugins.", "compartmental_plugins.")
        kind = pkgutil.resolve_name(f"{module}:{cls.path.removeprefix(cls.module.path + '.')}")
        if any(field.init and field.name.startswith("_") for field in attrs.fields(kind)):
            return  # only the package itself makes these
        for field in attrs.fields(kind):
            if field.init and field.name in cls.members and not cls[field.name].docstring:
                cls.del_member(field.name)  # the signature says all that there is to say
        parameters = map(_parameter, inspect.signature(kind.__init__).parameters.values())
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )


def _parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    default, annotation = parameter.default, parameter.annotation
    shown = "..." if default is attrs.NOTHING else repr(default)  # NOTHING stands for a factory
    return griffe.Parameter(
        parameter.name,
        kind=griffe.ParameterKind[parameter.kind.name.lower()],
        default=None if default is parameter.empty else shown,
        annotation=annotation if isinstance(annotation, str) else None,
    )
