"""The default estimator: it gives the models' rows to the pool, and reads from the pool what users are told."""

from collections import defaultdict
from collections.abc import Hashable
from statistics import NormalDist

import numpy as np

from fusiond.config import LONGEST_LATENCY_S, Config
from fusiond.filter import rotation
from fusiond.filter.estimators.base import BLOCK_S, Estimator, Start
from fusiond.filter.estimators.installation import Installation
from fusiond.filter.estimators.markov import Tally
from fusiond.filter.kernel.estimate import UNSETTLED, North, Notice
from fusiond.filter.kernel.prediction import Instant
from fusiond.filter.kernel.preintegration import Moment, Tick
from fusiond.filter.kernel.stack import LEARNED_SHARE, VELOCITY, Stack
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.models import catalogue
from fusiond.filter.models.inertial import Inertial
from fusiond.filter.models.model import Context, Model, Quantity, Rows
from fusiond.filter.pool.mixture import Mixture
from fusiond.filter.pool.pool import Pool
from fusiond.filter.pool.protection import Alternative
from fusiond.filter.status import Advice
from fusiond_drivers.samples import AidSample

# The variables that are worth keeping for the next start, by their names in the calibration file.
CALIBRATED = (
    "gyro_bias", "accel_bias", "gyro_scale", "accel_scale", "gnss_latency", "gnss_velocity_lag", "hard_iron",
    "mag_latency", "wheel_scale", "wheel_latency", "mounting", "chassis", "camera_rotation", "camera_latency",
)  # fmt: skip
MODE_SOURCES = ("gnss", "vslam", "wheel", "mag", "baro")
DOUBT = 0.2  # a fault that is likelier than this is told
NEWS_S = 10.0  # for which an event of the IMU's is told
ANNOUNCED_TURN = 0.05  # rad: a change of hypothesis that turns the heading by more is announced,
SILENT_STEP_M = 0.45  # and so is any step of more; the docs promise 0.5 m, as a subscriber sees it between two states
ALIGNING_SPEED = 1.0  # m/s: fixes of a vehicle this fast check its heading
VAGUE_HEADING = 0.4  # rad: with a wider sigma, nothing can be said to have given the heading

Taken = tuple[Model, AidSample, Moment]


class Robust(Estimator):
    TAKES_SOURCES = True
    TICK_S = 2 * BLOCK_S  # successive samples of most sensors share their errors, so a quicker tick gains little

    def __init__(self, config: Config, calibration: dict[str, list[float]]) -> None:
        super().__init__(config, calibration)
        self.models: dict[str, Model] = {}  # the assumptions, and each sensor from its first sample on
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)
        self._aligned = self._rested = self._moved = False  # at any time so far

    def start(self, start: Start) -> None:
        self.stack = Stack(start.t, start.body_to_ned, self.first_calibration)
        self.pool = self._new_pool(NormalDist().inv_cdf((1 + self.config.gate) / 2))
        self.context = Context(self.config, self.stack, self.pool.in_mode, start.shake)
        for name, kind in ({"imu": Inertial} | catalogue.assumptions(self.config)).items():
            self.models[name] = kind(self.context, name)
            self.pool.declare(self.models[name].events)
        self.mixture, self.installation = Mixture(self.pool), Installation(self.context, self.models)

    def _new_pool(self, tail_sigmas: float) -> Pool:
        return Pool(self.stack, tail_sigmas)

    def _model(self, name: str) -> Model:
        if name not in self.models:
            self.models[name] = catalogue.model_of(self.config, name)(self.context, name)
        return self.models[name]

    def _stream(self, sample: AidSample) -> Hashable | None:
        name = sample.source
        if name not in self.models and self.config.platform not in catalogue.model_of(self.config, name).PLATFORMS:
            self.statuses[name].refuse("is fused on a rover only", "off")
            return None
        return self._model(name).stream(sample)

    # The tick

    def _update(self, tick: Tick) -> None:
        pool, stack, dt = self.pool, self.stack, tick.felt.dt
        context = self.context
        context.shake, context.felt, context.turns, context.date = tick.shake, tick.felt, tick.turns, tick.date
        pool.age(dt)
        for model in self.models.values():
            model.tick(dt)
        taken = self._prepare(tick)
        now = Instant(stack, tick.now)
        assumed = [rows for model in self.models.values() for rows in model.assume(now, dt)]
        measured = [
            list(model.measure(sample, now if moment.t == now.t else Instant(stack, moment)))
            for model, sample, moment in taken
        ]
        before = pool.published
        motion = stack.motion(pool.hypotheses.index(before))
        pool.update([*assumed, *(rows for each in measured for rows in each)])
        self.mixture = Mixture(pool)
        self.index = self.mixture.index
        for (model, _, _), rows in zip(taken, measured, strict=True):
            self._record(model.name, rows)
        self.north = self._north()
        self.installation.watch(self.mixture, self.north is North.ALIGNED)
        if pool.published is not before:
            self._announce(motion)

    def _prepare(self, tick: Tick) -> list[Taken]:
        """The samples that say something, once the states are ready for them."""
        taken: list[Taken] = []
        for sample, moment in tick.aids:
            model = self._model(sample.source)
            if refusal := model.screen(sample):
                self.statuses[model.name].refuse(*refusal)
                continue
            if model.ORIENTS and not self.stack.oriented:
                self.pool.spread_headings()
            model.prepare(sample, Instant(self.stack, moment))
            self.pool.declare(model.events)
            taken.append((model, sample, moment))
        return taken

    def _north(self) -> North:
        stack = self.stack
        if not stack.oriented:
            return North.UNKNOWN
        # At rest, positions say nothing of the heading, though a run of faults can prune all headings but one.
        pointed = any(self.statuses[name].innovation is not None for name in ("heading", "mag"))
        self._moved |= self._rested and not self.context.resting
        self._rested |= self.context.resting
        if self.context.resting and not (pointed or self._moved or self._aligned):
            return North.ALIGNING
        if self.mixture.heading_sigma() > VAGUE_HEADING:
            return North.VAGUE if pointed else North.ALIGNING
        self._aligned |= stack.placed and rotation.norm(stack[VELOCITY][self.mixture.index, :2]) > ALIGNING_SPEED
        for name, north in (("heading", North.ANTENNAS), ("mag", North.COMPASS)):
            if not self._aligned and self.statuses[name].innovation is not None:
                return north
        return North.ALIGNED

    def _record(self, name: str, rows: list[Rows]) -> None:
        status, t = self.statuses[name], self.stack.t
        status.fault_probability = self.mixture.fault_probability(name)
        if unused := self.models[name].unused:
            status.refuse(*unused)
            return
        status.innovation = rows[0].channel.innovation
        if faults := sorted(mode.description for mode in self.pool.published.modes if mode.faulty == name):
            status.refuse(f"disagrees with the estimate: {faults[0]}", "disagrees")
        elif status.innovation > self.pool.tail_sigmas**2:
            status.refuse(f"disagrees with the estimate by {status.innovation**0.5:.1f} sigma", "disagrees")
        else:
            status.accept(t)
        self._tallies[name].count(bool(status.reason))
        measured = {each.channel.measures for each in rows}
        if Quantity.POSITION in measured:
            self.context.aided_at = self.context.placed_at = t
        elif Quantity.VELOCITY in measured:
            self.context.aided_at = t

    def _announce(self, before: Motion) -> None:
        history, (attitude, _, position) = self.pool.published.history, self.stack.motion(self.index)
        reason = history[-1].event.description if history else "another hypothesis has become the likeliest"
        turn, step = rotation.difference(attitude, before[0])[2], np.subtract(position, before[2]).tolist()
        if abs(turn) > ANNOUNCED_TURN:
            self.notices.append(Notice("heading", [turn], reason))
        if rotation.norm(step) > SILENT_STEP_M and self.stack.navigating:
            self.notices.append(Notice("position", step, reason))

    # What is read of it

    @property
    def mode(self) -> str:
        sources = [name for name in (*MODE_SOURCES, *self.config.sources) if self.statuses[name].in_use(self.t)]
        if not self.stack.navigating:
            return "attitude+mag" if "mag" in sources else "attitude"
        return "+".join(sources if set(sources) - {"mag", "baro"} else ["inertial", *sources])

    def alternatives(self) -> list[Alternative]:
        return self.mixture.alternatives()

    def doubts(self) -> list[str]:
        if not self.running:
            return []
        faults = sorted((-each, mode.description) for mode, each in self.mixture.modes().items() if mode.subject)
        doubts = [f"{description} ({-each:.0%} likely)" for each, description in faults if -each > DOUBT]
        recent = (event for t, event in self.pool.published.history if self.stack.t - t < NEWS_S)
        doubts += dict.fromkeys(
            each.description
            for each in recent
            if each in self.models["imu"].events and not each.ends and not each.starts
        )
        if self.north in UNSETTLED and rotation.norm(self.stack[VELOCITY][self.index]) > ALIGNING_SPEED:
            doubts.append("several headings fit; a turn or a change of speed will tell them apart")
        return doubts

    def advice(self) -> list[Advice]:
        return [*self.installation.advice(), *(each for model in self.models.values() for each in model.advice())]

    def transitions(self) -> dict[str, list[list[float]]]:
        return {name: tally.transitions for name, tally in self._tallies.items()}

    def wheel_scale(self) -> float:
        return self.installation.wheel_scale() or super().wheel_scale()

    def gnss_latency(self) -> float:
        return min(max(self.config.gnss.latency + self.scalar("gnss_latency"), 0.0), LONGEST_LATENCY_S)

    def offsets(self, name: str) -> dict[str, list[float]]:
        return self.models[name].offsets(self.index)

    def scale(self, name: str) -> float | None:
        return self.models[name].learned_scale(self.index) if name in self.models else None

    def calibration(self) -> dict[str, list[float]]:
        learned = super().calibration()
        if self.running and not self.doubts() and self.north not in UNSETTLED:
            stack = self.stack
            for variable in filter(None, map(stack.variables.get, CALIBRATED)):
                if np.any(
                    stack.variance(variable)[self.index] < LEARNED_SHARE**2 * stack.prior_variance[variable.where]
                ):
                    learned[variable.name] = self.value(variable.name)
        return learned
