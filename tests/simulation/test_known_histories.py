"""Rare histories that daic must bear, which a short seeded run may not draw."""

from collections import Counter
from contextlib import contextmanager

from tests.simulation.faults import Fault
from tests.simulation.images import SLICES
from tests.simulation.migration import Migration
from tests.simulation.node import Node
from tests.simulation.process import Process

SITE = {"overwrites": False, "knowledge": "hidden"}
SETUP = {"way": "deletes", "by_age": False, "reading": False, "prunes": False}


@contextmanager
def history(machine, *struck):
    """Each step checks the invariants. `struck` is what must have happened on the way."""
    with Process() as process:
        state = machine(process, tally := Counter())
        try:
            yield state
        finally:
            state.teardown()
    assert set(+tally) >= {"histories", *struck}


def test_a_damaged_original_is_kept_afresh_before_its_series_becomes_lossy():
    with history(Migration, "exact replaced by lossy") as state:
        state.begin(SITE, by_age=True, first=2, fault=None)
        state.damage_file(0, in_pacs=False)
        state.replace_later(None)


def test_an_interrupted_change_does_not_go_on_once_its_original_is_damaged():
    with history(Migration, "kill") as state:
        state.begin(SITE, by_age=False, first=1, fault=Fault("kill", "store", 0))
        state.damage_file(1, in_pacs=False)
        state.replace(None)


def test_a_change_that_can_go_neither_way_is_not_forgotten():
    with history(Migration, "lost answer") as state:
        state.begin(SITE, by_age=True, first=2, fault=Fault("lost answer", "withdraw", 0))
        state.damage_file(0, in_pacs=True)


def test_a_recycled_patient_is_reported_though_the_series_is_finished():
    with history(Migration, "lost answer") as state:
        state.begin(SITE, by_age=True, first=2, fault=Fault("lost answer", "withdraw", 2))
        state.hit_quota(0, recycles=True)


def test_a_merge_just_before_a_deletion_leaves_no_twin():
    with history(Node, "merge") as state:
        state.begin(SITE, SETUP, 1, "on restoring", Fault("merge", "withdraw", 1, "1.1"))


def test_a_rejection_note_never_names_the_uid_of_what_replaces():
    with history(Node, "merge") as state:
        setup = SETUP | {"way": "takes notes", "by_age": True}
        state.begin(SITE, setup, 1, "with age", Fault("merge", "store", 1, "1.1"))
        state.retry(None)


def test_originals_stay_if_a_pruned_result_has_rotted_in_the_pacs():
    with history(Node) as state:
        state.begin(SITE, SETUP | {"prunes": True}, 1, "on arrival", None)
        state.let_time_pass(11, None)
        state.damage_file(0, in_pacs=True)
        state.let_time_pass(31, None)
        assert state.world.view().has_exact(SLICES[0])


def test_a_killed_node_is_not_taken_for_a_copy():
    with history(Node, "kill") as state:
        state.begin(SITE, SETUP | {"reading": True}, 1, "on arrival", Fault("kill", "write", 3))


NOTES = SETUP | {"way": "takes notes"}


def test_a_deletion_that_crosses_an_upload_is_noticed_where_only_notes_withdraw():
    with history(Node, "delete") as state:
        state.begin(SITE, NOTES, 1, "on restoring", Fault("delete", "store", 0, "1.1"))


def test_a_patient_that_is_pushed_out_is_noticed_after_a_failed_look_up():
    with history(Node, "502 once") as state:
        state.begin(SITE, NOTES, 2, "on arrival", None)
        state.hit_quota(0, recycles=True)
        state.restore("1.2", Fault("502 once", "request", 5))


def test_a_repair_does_not_trust_a_lossy_result_that_is_damaged():
    with history(Node, "repaired") as state:
        state.begin(SITE, SETUP | {"by_age": True}, 2, "with age", Fault("kill", "write", 11))
        state.damage_file(5, in_pacs=False)
        state.restore_older_ledger(3, None)
        state.let_the_rule_on_age_fall_due(None)


def test_a_run_that_must_leave_a_series_split_fails():
    (late,) = (each for each in SLICES if each.late and each.study == "1.1")
    with history(Migration, "purged") as state:
        state.begin(SITE, by_age=False, first=1, fault=None)
        state.purge(0, None)
        state.store("1.1", late=True)
        state.add_key_image(late, as_acquired=True)


def test_a_resent_original_outlasts_a_failed_change_if_the_first_is_damaged():
    with history(Migration, "refuse") as state:
        state.begin(SITE, by_age=False, first=1, fault=None)
        state.send_again("1.1", corrected=True)
        state.damage_file(0, in_pacs=False)
        state.replace(Fault("refuse", "store", 1))


def test_a_name_that_is_corrected_after_a_purge_outlasts_a_failed_change():
    with history(Migration, "refuse") as state:
        state.begin(SITE, by_age=False, first=1, fault=None)
        state.purge(0, None)
        state.send_again("1.1", corrected=True)
        state.replace(Fault("refuse", "withdraw", 0))


def test_what_was_cancelled_is_delivered_after_retry_and_can_be_sent_again():
    with history(Node, "cancelled", "resent") as state:
        state.begin(SITE, SETUP | {"reading": True}, 1, "on arrival", None)
        state.cancel_and_retry("1.2", None)
        assert all(state.world.view().in_pacs(one) for one in state.model.living("1.2"))
        state.world.reading.held.clear()
        state.resend("1.2", None)
        assert len(state.world.reading.held) == len(state.model.living("1.2"))


def test_clearing_a_flag_does_not_let_the_last_good_copy_go():
    with history(Node, "cleared") as state:
        state.begin(SITE, SETUP, 1, "on arrival", None)
        state.send_again("1.1", True, None)
        state.clear_flags(None)
        state.let_time_pass(31, None)
