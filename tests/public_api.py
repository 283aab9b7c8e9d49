"""Every public object, by the name under which a user reaches it."""

import inspect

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
