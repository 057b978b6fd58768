"""Says what a program written against one surface would miss in another.

A surface has these parts, of which `survey.py` fills in each:

- `offers`: lists of names. One may be added, and none removed.
- `demands`: what a caller or subclass must supply. One may be dropped, and none added.
- `calls`: each parameter's name and kind, and whether it has a default.
"""

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    found = []
    for owner, names in old["offers"].items():
        kept = new["offers"].get(owner, ())
        found += [f"{owner}: {name} is gone" for name in names if name not in kept]
    for owner, names in old["demands"].items():
        added = (name for name in new["demands"].get(owner, ()) if name not in names)
        found += [f"{owner}: {name} is now required" for name in added]
    for name, parameters in old["calls"].items():
        faults = _call(parameters, new["calls"][name]) if name in new["calls"] else ["is gone"]
        found += [f"{name}: {fault}" for fault in faults]
    return found


def _call(old, new):
    before, after = ({each.split()[0]: each.split()[1:] for each in side} for side in (old, new))
    for index, (name, (kind, need)) in enumerate(before.items()):
        if name not in after:
            yield f"{name} is gone"
        elif after[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {after[name][0]}"
        elif kind in _POSITIONAL and list(after).index(name) != index:
            yield f"{name} has moved"
        elif (need, after[name][1]) == ("optional", "required"):
            yield f"{name} has lost its default"
    for name, (_, need) in after.items():
        if name not in before and need == "required":
            yield f"{name} is new and has no default"
