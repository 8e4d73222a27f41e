"""For the API reference: take signatures and docstrings from the running package, which makes them from its fields."""

import inspect
import re

from griffe import Docstring, Extension, Parameter, ParameterKind, Parameters

import subcure_spark


class Declarations(Extension):
    def on_object(self, *, obj, **_):
        if obj.name in ("repair", "repair_many", "Query", "Result") and obj.parent.is_module:
            thing = getattr(subcure_spark, obj.name)
            obj.docstring = Docstring(inspect.getdoc(thing), parent=obj, parser="google")
            if obj.is_function:
                obj.parameters = Parameters(*map(_parameter, inspect.signature(thing).parameters.values()))


def _parameter(each):
    annotation = re.sub(r"(\w+\.)+", "", inspect.formatannotation(each.annotation))
    default = None if each.default is each.empty else repr(each.default)
    return Parameter(each.name, annotation=annotation, kind=ParameterKind[each.kind.name.lower()], default=default)
