"""A Griffe extension for the reference: a default such as `_SEED = _DefaultInt(0)` is shown as 0."""

import griffe


class PlainDefaults(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            constant = func.module.members.get(str(parameter.default))
            if isinstance(constant, griffe.Attribute) and str(constant.value).startswith("_Default"):
                (parameter.default,) = constant.value.arguments
