"""`daic migrate`."""

import math
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from daic.cli import options, terminal
from daic.errors import UsageError

#: One fetches and one stores while another has the cores.
_LEAST_LANES, _CORES_A_LANE = 3, 8
_ATTEMPTS, _RETRY_SECONDS = 10, 60
_AGAIN = "Nothing is lost. Run the same command to continue"


def _flag(metavar: str, text: str, **more: Any) -> Any:
    return Option(metavar=metavar, help=text, **more)


def migrate(
    source: Annotated[
        str | None,
        Argument(
            metavar="SOURCE",
            help="orthanc+http://HOST:PORT, dicomweb+http://HOST:PORT/PATH or AE@HOST:PORT.",
        ),
    ] = None,
    to: Annotated[
        str | None, _flag("DESTINATION", "Copy the compressed studies to this server or folder.")
    ] = None,
    replace: Annotated[
        bool,
        Option("--replace", help="Replace the instances in the source, which must be an Orthanc."),
    ] = False,
    state: Annotated[
        Path | None,
        _flag("DIR", "The folder that keeps the progress, and the originals that were replaced."),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would happen, and change nothing.")
    ] = False,
    sample: Annotated[
        int | None, _flag("N", "With --dry-run: estimate the saving from N random studies.", min=1)
    ] = None,
    undo: Annotated[bool, Option("--undo", help="Put the originals back into the PACS.")] = False,
    purge: Annotated[
        bool,
        Option("--purge", help="Delete the kept originals permanently, unless --packs is given."),
    ] = False,
    keep_days: Annotated[
        float,
        _flag(
            "DAYS",
            "With --purge: keep the originals that were replaced within this many days.",
            min=0,
        ),
    ] = 30,
    packs: Annotated[
        Path | None,
        _flag(
            "DIR",
            "With --purge: pack the originals into this folder or s3:// address. "
            "With --undo: where the packs were moved.",
        ),
    ] = None,
    since: Annotated[
        str | None, _flag("DATE", "Only studies with this Study Date or a later one.")
    ] = None,
    until: Annotated[
        str | None, _flag("DATE", "Only studies with this Study Date or an earlier one.")
    ] = None,
    older_than: Annotated[
        int | None,
        _flag("DAYS", "Only studies that are at least this many days old.", min=0, max=99999),
    ] = None,
    modality: Annotated[
        list[str] | None, _flag("CT,MR", "Only studies that have one of these modalities.")
    ] = None,
    study: Annotated[
        list[str] | None, _flag("UID", "Only the study with this UID. You can repeat this option.")
    ] = None,
    studies: Annotated[
        Path | None, _flag("FILE", "Only the studies in this file, which has one UID on each line.")
    ] = None,
    rate: Annotated[
        float | None,
        _flag("MB/S", "The highest rate of transfer to and from the servers.", min=0.001),
    ] = None,
    hours: Annotated[
        str | None, _flag("22:00-06:00", "Start studies only in these hours, in local time.")
    ] = None,
    wait: Annotated[
        float,
        _flag("SECONDS", "How long to wait at the end for studies that are still arriving.", min=0),
    ] = 90,
    credentials: Annotated[
        Path | None,
        _flag("FILE", "A file with the source's password or token, or with how to get a token."),
    ] = None,
    to_credentials: Annotated[
        Path | None, _flag("FILE", "The credentials file for the destination.")
    ] = None,
    ae_title: Annotated[str, _flag("T", "The calling AE title of daic.")] = "DAIC",
    move_to: Annotated[
        str | None, _flag("HOST:PORT", "Retrieve by C-MOVE to this address, and not by C-GET.")
    ] = None,
    tls: Annotated[
        bool, Option("--tls", help="Use TLS for DIMSE. For a URL, write https instead.")
    ] = False,
    ca: Annotated[
        Path | None, _flag("FILE.pem", "The certificate authority of the servers.")
    ] = None,
    certificate: Annotated[
        Path | None,
        _flag("FILE.pem", "The client certificate of daic, with its key in the same file."),
    ] = None,
    policy: options.PolicyName = "default",
    codec: options.Codec = None,
    lossless_codec: options.LosslessCodec = None,
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    effort: options.Effort = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    json: options.Json = False,
    report: options.Report = None,
    max_studies: Annotated[int | None, _flag("N", "Stop after this many studies.", min=1)] = None,
    max_bytes: Annotated[
        str | None, _flag("SIZE", "Stop after about this much data, such as 50GB.")
    ] = None,
    quota: Annotated[
        str | None, _flag("SIZE|none", "The storage limit of the PACS, such as 500GB.")
    ] = None,
    moved: Annotated[
        bool,
        Option("--moved", help="Confirm that the server of this migration now has this address."),
    ] = False,
    max_outage: Annotated[
        float, _flag("SECONDS", "How long to wait for a server that is down.", min=0)
    ] = 3600,
) -> None:
    """Compress the studies in a PACS, in place or into a copy.

    Run it again to finish an interrupted run, or to process studies that are new or have passed a
    rule's age limit. Exits 1 if a study failed, or may have been missed.
    """
    from daic.batch import executors
    from daic.batch.jobs import Job, pack
    from daic.packs.places import place_of
    from daic.runtime.files import check_destination
    from daic.runtime.hours import Hours
    from daic.runtime.isolation import Workers
    from daic_service.files.envelope import Decoder
    from daic_service.migration import arguments
    from daic_service.migration.lanes import Lane
    from daic_service.migration.moved_packs import follow_packs
    from daic_service.migration.outage import Outage
    from daic_service.migration.report import Teller
    from daic_service.migration.scheduler import Pacer, Runner
    from daic_service.migration.session import Session
    from daic_service.migration.state import State
    from daic_service.migration.trip import Budget, Shared
    from daic_service.net.addresses import Tls
    from daic_service.net.errors import RequestError
    from daic_service.net.retry import Retry
    from daic_service.replacement.exchange import Site
    from daic_service.replacement.quota import Quota
    from daic_service.replacement.routing_probe import RoutingProbe

    _check_job(source, state, to=bool(to), replace=replace, dry_run=dry_run, undo=undo, purge=purge)
    if tls and move_to:
        raise UsageError("images would come to --move-to without TLS; leave it out, to use C-GET")
    if packs and not (purge or undo):
        raise UsageError("--packs says where purged originals go; add --purge")
    cold = place_of(packs) if packs else None
    if sample and not dry_run:
        raise UsageError("--sample only estimates; add --dry-run")
    try:
        span = Hours.parse(hours) if hours else None
    except ValueError as error:
        raise UsageError(f"--hours: {error}") from None
    chosen = arguments.selection(since, until, older_than, modality or [], study or [], studies)
    rules = options.load_policy(
        policy,
        codec=codec,
        lossless_codec=lossless_codec,
        model=model,
        assume_body_part=assume_body_part,
        effort=effort,
    )
    budget, stated = Budget(max_studies, arguments.byte_count(max_bytes)), arguments.quota(quota)
    check_destination(report, [])
    listen, trust = arguments.listen_address(move_to), Tls(ca=ca, certificate=certificate)
    with ExitStack() as stack:
        if undo or purge:
            store = stack.enter_context(closing(arguments.replaced_in(state)))
            source = source or store.settings()["source"]
        pacer = Pacer(rate and rate * 1e6)

        def end(address: str, role: str, login: Path | None) -> arguments.End:
            retry = Retry(_ATTEMPTS, min(max_outage, _RETRY_SECONDS), pacer.sleep, terminal.say)
            return arguments.end(address, role, ae_title, login, trust, dimse_tls=tls, retry=retry)

        origin = end(str(source), "SOURCE", credentials)
        goal = end(to, "DESTINATION", to_credentials) if to else None
        if goal:
            arguments.check_apart(origin, goal, state)
        if in_place := replace or undo or purge:
            arguments.check_replaceable(origin)
        if undo and cold and not dry_run:
            follow_packs(store, cold)
        if not (undo or purge):
            arguments.check_senders(origin, rules)
            if dry_run:
                # A cluster's workers must be able to read what is fetched.
                holder = state if scheduler and state and state.is_dir() else None
                state = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=holder)))
            store = stack.enter_context(closing(State(Path(str(state)))))
        arguments.bind(store, origin, goal, moved=moved, dry_run=dry_run)
        engine = stack.enter_context(
            executors.cluster(scheduler) if scheduler else executors.local(jobs)
        )
        decoder = Decoder(stack.enter_context(Workers()), store.scratch)
        outage = Outage(max_outage, terminal.say, pacer.sleep)
        room = Quota(stated, int(store.settings().get("largest", 0)) if in_place else math.inf)
        probe = RoutingProbe(terminal.say) if in_place else None
        job = Job(Path(), pack(rules), None)
        shared = Shared(store, engine, rules, job, chosen, pacer, budget, outage, in_place, dry_run)
        try:
            lanes = []
            for _ in range(max(_LEAST_LANES, engine.slots() // _CORES_A_LANE)):
                pacs = stack.enter_context(closing(origin.pacs(decoder, listen)))
                pacs.only_read = dry_run or not in_place
                target = stack.enter_context(closing(goal.pacs(decoder))) if goal else pacs
                site = Site(target, decoder, store.scratch, room, None, in_place, probe, pacer)
                lanes.append(stack.enter_context(closing(Lane(shared, pacs, site))))
            if not dry_run:
                lanes[-1].patiently(lambda: target.check(may_delete=in_place))
            runner = stack.enter_context(closing(Runner(lanes, pacer, span)))
            session = Session(
                shared,
                runner,
                lanes[0],
                Teller(store.scratch, str(origin.address), json=json, report=report),
            )
            if undo or purge:
                well = session.undo() if undo else session.purge(keep_days, cold)
            else:
                well = session.migrate(wait, sample, seed)
        except RequestError as error:
            terminal.say(f"daic: error: {error}. {_AGAIN}.")
            raise Exit(1) from None
        except KeyboardInterrupt:
            terminal.say(f"Stopped. {_AGAIN}.")
            raise Exit(130) from None
    if room.exceeded:  # Also where the series was finished, since it could not go back.
        terminal.say(f"daic: error: {room.exceeded}.")
    if room.exceeded or not well:
        raise Exit(1)


def _check_job(source: str | None, state: Path | None, **given: bool) -> None:
    for one, others in (
        ("to", ("replace", "undo", "purge")),
        ("undo", ("purge",)),
    ):
        for other in (each for each in others if given[one] and given[each]):
            raise UsageError(f"--{one} and --{other.replace('_', '-')} do not go together")
    if not (source or given["undo"] or given["purge"]):
        raise UsageError("name the SOURCE, such as orthanc+http://127.0.0.1:8042")
    if not any(given.values()):
        raise UsageError("say --to DESTINATION or --replace, or try it first with --dry-run")
    if not state and (given["undo"] or given["purge"] or not given["dry_run"]):
        raise UsageError("name a folder for the progress and the originals with --state DIR")
