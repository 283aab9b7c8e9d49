"""Every public object, by the name under which a user reaches it."""

import inspect
from importlib import import_module
from importlib.util import find_spec

import copocone as cc


def public_objects(module):
    objects = {}
    for name in module.__all__:
        public = getattr(module, name)
        if inspect.ismodule(public):
            objects.update(public_objects(public))
        else:
            objects[f"{module.__name__}.{name}"] = public
    return objects


PUBLIC = public_objects(cc)
# These are imported by their own names, and only where their tools are installed.
INTERFACES = {tool: f"copocone.interfaces.{tool}" for tool in ("cvxpy", "dimod", "pyomo")}
for tool, name in INTERFACES.items():
    if find_spec(tool):
        PUBLIC |= public_objects(import_module(name))
