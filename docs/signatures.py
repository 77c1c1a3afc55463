"""A Griffe extension that shows the constructors which Equinox generates from fields."""

import dataclasses
import inspect

import griffe


class GeneratedConstructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if "__init__" in cls.members or not cls.docstring or "Args:" not in cls.docstring.value:
            return
        runtime = griffe.dynamic_import(cls.path)
        if not dataclasses.is_dataclass(runtime):
            return
        parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
        for name, parameter in inspect.signature(runtime).parameters.items():
            required = parameter.default is parameter.empty
            field = cls.all_members.get(name)
            parameters.append(
                griffe.Parameter(
                    name,
                    annotation=getattr(field, "annotation", None) or "Any",
                    kind=griffe.ParameterKind[parameter.kind.name.lower()],
                    default=None if required else " ".join(repr(parameter.default).split()),
                )
            )
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)
