"""Holds a decoded candidate to the acceptance rules that need only its pixels."""

import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from daic.backends import Grey, View
from daic.errors import ModelError
from daic.model.network import VERDICTS, Verdict, Window
from daic.policy.schema import Policy
from daic.search.local_change import LocalChange, LocalMeans
from daic.search.measuring import Measurer
from daic.search.noise.rule import NoiseResult
from daic.search.views import Values, apply_window, largest_error

#: A window with fewer visible pixels gives no verdict.
MIN_VISIBLE = 256
LOCAL_CHANGE = "max_local_change"


@dataclass(frozen=True)
class Check:
    """One rule applied to one candidate.

    The margin is roughly the logarithm of how much larger the error could be, which lets the search
    compare rules and interpolate. Only `passed` decides.
    """

    constraint: str
    passed: bool
    margin: float
    window: str | None = None


@dataclass(frozen=True)
class WindowResult:
    """With too few visible pixels there are no metrics and no posterior."""

    visible: int
    metrics: Mapping[str, float]
    posterior: Mapping[Verdict, float] | None

    @property
    def verdict(self) -> Verdict | None:
        return max(self.posterior, key=self.posterior.__getitem__) if self.posterior else None


@dataclass(frozen=True)
class Assessment:
    """How one image compares with its original."""

    max_error: float | None
    windows: Mapping[str, WindowResult]
    checks: tuple[Check, ...]
    #: Only of Hounsfield units.
    local_change: LocalChange | None = None
    #: Only where the image was judged against its own noise. It then has no windows.
    noise: NoiseResult | None = None

    @property
    def judge(self) -> str | None:
        """`model` or `noise`; None if neither gave a verdict."""
        return "noise" if self.noise else "model" if self.verdict else None

    @property
    def accepted(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def failed(self) -> tuple[str, ...]:
        """The constraints that are broken, the worst first."""
        worst_first = sorted(self.checks, key=lambda check: check.margin)
        return tuple(check.constraint for check in worst_first if not check.passed)

    @property
    def margins(self) -> dict[str, float]:
        """To the nearest limit in each window that has a verdict."""
        best_first = sorted(self.checks, key=lambda check: -check.margin)
        return {check.window: check.margin for check in best_first if check.window}

    @property
    def margin(self) -> float | None:
        if self.noise:
            return self.checks[0].margin
        return min(self.margins.values(), default=None)

    @property
    def verdict(self) -> Verdict | None:
        """The network's verdict in the worst window. `accepted` asks for more than this."""
        verdicts = (window.verdict for window in self.windows.values())
        return min(filter(None, verdicts), key=VERDICTS.index, default=None)

    @property
    def posterior(self) -> float | None:
        """P(does_not_compromise) in the worst window."""
        posteriors = (window.posterior for window in self.windows.values())
        return min((p["does_not_compromise"] for p in posteriors if p), default=None)

    @property
    def metrics(self) -> dict[str, Mapping[str, float]]:
        """By window, then by metric."""
        return {name: window.metrics for name, window in self.windows.items()}


NO_VERDICT = Check("no_verdict", False, -math.inf)


class WindowJudge:
    """The network and the metric guards, for one view of one original."""

    def __init__(self, reference: Grey, window: Window, policy: Policy, network: str) -> None:
        if network not in policy.model.networks:
            raise ModelError(
                f"the model {policy.model.name} has no {network} network; "
                f"use a codec that it was trained on ({', '.join(policy.model.networks)})"
            )
        self.window = window
        self._model, self._network = policy.model, policy.model.networks[network]
        self._min_posterior = policy.guards.min_posterior
        self._guards = [g for g in policy.guards.metrics if g.window in (None, window.name)]
        view = View.of(reference)
        self.visible = int(np.count_nonzero(view.visible))
        self.has_verdict = self.visible >= MIN_VISIBLE
        names = [each.name for each in self._model.inputs] + [g.metric for g in self._guards]
        self._measure = Measurer(view, names if self.has_verdict else (), self._model.scores)

    def __call__(self, test: Grey) -> tuple[WindowResult, list[Check]]:
        if not self.has_verdict:
            return WindowResult(self.visible, {}, None), []
        values = self._measure(test)
        features = self._model.features(values)
        posterior = self._network.posterior(self.window.node, features)
        checks = [
            self._posterior_check(features, posterior["does_not_compromise"]),
            *self._floor_checks(features),
            *self._guard_checks(values),
        ]
        named = [Check(c.constraint, c.passed, c.margin, self.window.name) for c in checks]
        return WindowResult(self.visible, values, posterior), named

    def _posterior_check(self, features: Mapping[str, float], probability: float) -> Check:
        bad, unsure, good = self._network.log_joint(self.window.node, features)
        log_odds = good - float(np.logaddexp(bad, unsure))
        needed = math.log(self._min_posterior / (1 - self._min_posterior))
        nodes = self._network.windows[self.window.node].values()
        slope = sum((node.means[2] - node.means[1]) / node.variance for node in nodes)
        return Check(
            f"posterior:{self.window.name}",
            probability >= self._min_posterior,
            (log_odds - needed) / max(slope, 1.0),
        )

    def _floor_checks(self, features: Mapping[str, float]) -> Iterator[Check]:
        """No metric below the inconclusive class's mean: one good metric cannot buy a bad one."""
        for name, margin in self._network.above_floors(self.window.node, features).items():
            yield Check(f"floor:{self.window.name}:{name}", margin >= 0, margin)

    def _guard_checks(self, values: Mapping[str, float]) -> Iterator[Check]:
        for guard in self._guards:
            name, value = f"guard:{self.window.name}:{guard.metric}", values[guard.metric]
            if guard.max is not None:
                yield Check(name, value <= guard.max, log_ratio(guard.max, value))
            if guard.min is not None:
                # A bound just under 1 is on a similarity, whose error is the distance to 1.
                pair = (1 - guard.min, 1 - value) if 0 < guard.min < 1 else (value, guard.min)
                yield Check(name, value >= guard.min, log_ratio(*pair))


class Judge:
    """Prepares one original, then judges any number of candidates against it."""

    def __init__(
        self,
        original: Values,
        policy: Policy,
        network: str,
        *,
        hounsfield: bool = False,
        spacing: tuple[float, float] | None = None,
        room: float = 0.0,
    ) -> None:
        """The largest error must stay `room` under the policy's limit."""
        self._original, self._max_error = original, policy.guards.max_error - room
        self._max_local_change = policy.guards.max_local_change
        self._local = LocalMeans(original, spacing) if hounsfield else None
        self._windows = [
            WindowJudge(apply_window(original, window), window, policy, network)
            for window in policy.active_windows
        ]
        self.has_verdict = any(window.has_verdict for window in self._windows)
        #: Why no lossy setting can pass, if that is known without trying.
        self.hopeless = None if self.has_verdict else NO_VERDICT.constraint

    def __call__(
        self, candidate: Values, *, stop_early: bool = False, skip: Container[str] = ()
    ) -> Assessment:
        """With `stop_early`, the dearer rules are not tried once a cheaper one has failed.

        What `skip` names, windows or `LOCAL_CHANGE`, is left out, which is only for previews.
        """
        error = largest_error(self._original, candidate)
        checks = [Check("max_error", error <= self._max_error, log_ratio(self._max_error, error))]
        if not self.has_verdict:
            checks.append(NO_VERDICT)
        change = (
            self._local.largest(candidate) if self._local and LOCAL_CHANGE not in skip else None
        )
        if change:
            limit, size = self._max_local_change, abs(change.mean)
            checks.append(Check(LOCAL_CHANGE, size <= limit, log_ratio(limit, size)))
        results = {}
        for judge in self._windows:
            if stop_early and not all(check.passed for check in checks):
                break
            if judge.window.name in skip:
                continue
            results[judge.window.name], found = judge(apply_window(candidate, judge.window))
            checks += found
        return Assessment(error, results, tuple(checks), change)


def log_ratio(allowed: float, found: float) -> float:
    """Always finite, whatever a plugin returned."""
    if math.isnan(allowed) or math.isnan(found):
        return -1.0
    return math.log(min(max(allowed, 1e-9), 1e9) / min(max(found, 1e-9), 1e9))
