"""The six invariants, judged from the model and from the files themselves."""

from tests.simulation.people import LABEL


class ViolationError(AssertionError):
    pass


def require(holds, invariant, detail):
    if not holds:
        raise ViolationError(f"{invariant}: {detail}")


def nothing_is_lost(model, now, server):
    for one, fact in model.living().items():
        copies = now.in_pacs(one) + now.on_disk(one)
        require(any(e.pixels != "damaged" for e in copies), "lost", f"{one} has no sound copy")
        require(fact.owed or now.in_pacs(one), "lost", f"{one} is no longer in the PACS")
        if fact.labelled and not fact.owed:
            labels = (server.labels(key) for key in now.keys_of(one))
            require(any(LABEL in each for each in labels), "lost", f"{one} has lost its label")


def originals_go_rightly(model, now, *, may_purge, killed, results, present):
    """`results` gives the copies of an image that can stand for its original.

    `present` are the images that had been sent when the step began. Others may follow a purge.
    """
    living = model.living()
    for one in [e for e, fact in living.items() if fact.exact and not now.has_exact(e)]:
        living[one].exact = False
        if living[one].purging:
            continue
        require(may_purge(one), "lost", f"the exact pixels of {one} went before their time")
        for other in (each for each in living if each.series == one.series and each in present):
            sound = any(each.pixels != "damaged" for each in results(other))
            require(sound, "lost", f"{one} was purged, though {other} has no sound result")
            kept = [each for each in now.on_disk(other) if each.pixels == "exact"]
            lossy = all(each.pixels == "lossy" for each in now.in_pacs(other))
            apart = kept and lossy and now.in_pacs(other) and not living[other].sent_twice
            require(killed or not apart, "lost", f"{one} was purged without {other}")
    for one, fact in living.items():
        fact.purging |= killed and may_purge(one)


def needed_originals_stay(model, now, keys):
    """`keys` are the key images that were there when the step began."""
    for one, target in keys.items():
        fact = model.living().get(one)
        if target == one.uid and fact and fact.exact and not fact.purging:
            require(now.has_exact(one), "lost", f"{one} was purged, though a key image needs it")


def nothing_is_misfiled(model, before, now):
    for one, fact in model.living().items():
        allowed, copies = fact.headers | fact.owed, now.in_pacs(one)
        newest = not copies or any(each.header in allowed for each in copies)
        require(newest, "misfiled", f"{one} should have {fact.headers}")
        earlier = {each.header for each in before.in_pacs(one)}
        stale = [each for each in copies if each.header not in allowed | earlier]
        require(not stale, "misfiled", f"{stale} was uploaded with an old header")


def nothing_comes_back(model, now):
    for one, fact in model.facts.items():
        if fact.deleted and not (fact.owed or fact.ruined):
            require(not now.in_pacs(one), "came back", f"a person had deleted {one}")


def nothing_is_doubled(model, now, study=None):
    """For when daic has said that it has finished."""
    kinds = {}
    for one, fact in model.living(study).items():
        if not fact.sent_twice:
            copies = now.in_pacs(one)
            require(len(copies) <= 1, "doubled", f"{one} is there as {copies}")
            require(not any(e.is_stand_in for e in copies), "doubled", f"{one} is a stand-in")
            kinds.setdefault(one.series, set()).update(each.uid == one.uid for each in copies)
    return {series for series, found in kinds.items() if len(found) > 1}


def no_other_study_is_harmed(run, *, could_know):
    """Where nobody could know the quota, daic must stop at the first patient that goes."""
    most = 0 if could_know else 1
    require(run.recyclings <= most, "harmed", f"{run.recyclings} uploads pushed a patient out")


def references_hold(model, now, keys):
    """For when daic has said that nothing needs a person."""
    for one, target in keys.items():
        if one in model.living() and model.keys.get(one) == target:
            found = any(each.uid == target for each in now.in_pacs(one))
            require(found, "untrue success", f"the key image of {one} points at nothing")
