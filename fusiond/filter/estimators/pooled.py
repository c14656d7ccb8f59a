"""Joins the pool to the loop. `core` only mirrors the published hypothesis, for those who read the estimate."""

from math import inf
from typing import NamedTuple

import numpy as np

from fusiond.config import LONGEST_LATENCY_S
from fusiond.filter import rotation
from fusiond.filter.estimators.base import Estimator
from fusiond.filter.estimators.calibrated import CALIBRATED
from fusiond.filter.integrity.protection import INTEGRITY_RISK, Estimate, Rival
from fusiond.filter.kernel import strapdown
from fusiond.filter.kernel.core import Core, Notice
from fusiond.filter.kernel.phase import North
from fusiond.filter.kernel.stacked.prediction import Instant, predict
from fusiond.filter.kernel.stacked.preintegration import Mark, Preintegrator
from fusiond.filter.kernel.stacked.stack import POSITION, VELOCITY, Stack
from fusiond.filter.kernel.stacked.update import TAIL_SIGMAS
from fusiond.filter.kernel.state import LEARNED_SHARE, NAVIGATION, Block, Layout, Prior
from fusiond.filter.pool.mixture import Mixture
from fusiond.filter.pool.pool import Pool
from fusiond.filter.rotation import ZERO, Array, triple
from fusiond.filter.sensors import catalogue
from fusiond.filter.sensors.inertial import Inertial
from fusiond.filter.sensors.model import Context, Model, Quantity, Rows
from fusiond_drivers.samples import AidSample, Quaternion, Triple

MIRRORED = CALIBRATED | {"baro_bias": Block.BARO_BIAS, "gyro_skew": Block.GYRO_SKEW}
DOUBT = 0.05  # a mode that is likelier than this is told
ANNOUNCED_TURN = 0.05  # rad: a change of hypothesis that turns the heading by more is announced,
ANNOUNCED_STEP_M = 0.45  # and so is one that moves the position by more
ALIGNING_SPEED = 1.0  # m/s: fixes of a vehicle this fast check its heading
VAGUE_HEADING = 0.4  # rad: with a wider sigma, nothing can be said to have given the heading


class Waiting(NamedTuple):
    model: Model
    sample: AidSample
    mark: Mark


class Pooled(Estimator):
    TAKES_SOURCES = True

    def _start(self, t: float, attitude: Quaternion) -> None:
        stack = self.stack = Stack(t, rotation.to_matrix(attitude), self._first_calibration)
        self.pool, self.context = Pool(stack), Context(self.config, stack, self.vibration.shake())
        self._imu = Inertial(self.context, "imu")
        self._assumptions = [kind(self.context, name) for name, kind in catalogue.assumptions(self.config).items()]
        self._sensors: dict[str, Model] = {}
        for model in (self._imu, *self._assumptions):
            self.pool.declare(model.events)
        blocks = Block.POSITION, Block.VELOCITY, Block.ATTITUDE, *MIRRORED.values()
        self.cores = [Core(Layout(dict.fromkeys(blocks, Prior(0.0))), t, attitude, rotating_earth=False)]
        self.core.antenna = self.config.gnss.lever_arm
        self._felt, self._waiting = Preintegrator(t), list[Waiting]()
        self._taken_at: dict[str, float] = {}
        self._predicted_s = 0.0  # the tick that awaits its update, which the aids of the same moment may still join
        self._aligned = False
        self._publish()

    # The tick

    def _use_noise(self, psd: Array) -> None:
        self._psd = psd

    def _integrate(self, gyro: Triple, accel: Triple, until: float) -> None:
        if self._predicted_s:
            self._update()
        self._felt.add(gyro, accel, until)

    def _step(self, dt: float) -> None:
        self.context.shake, self.context.date = self.vibration.shake(), self.date
        predict(self.stack, self._felt.since(self._felt.start), self._reference, self._psd)
        self.pool.age(dt)
        for model in (*self._assumptions, *self._sensors.values()):
            model.tick(dt)
        self._predicted_s = dt

    def _fuse(self, sample: AidSample) -> None:
        name, status = sample.source, self._statuses[sample.source]
        if not (model := self._sensors.get(name)):
            kind = catalogue.model_of(self.config, name)
            if self.config.platform not in kind.PLATFORMS:
                status.refuse("is fused on a rover only", "off")
                return
            model = self._sensors[name] = kind(self.context, name)
        if not model.due(sample, self._taken_at.get(name, -inf)):
            return
        self._taken_at[name] = sample.t
        if refusal := model.screen(sample):
            status.refuse(*refusal)
        else:
            self._waiting.append(Waiting(model, sample, self._felt.mark()))

    def _instant(self, mark: Mark) -> Instant:
        return Instant(self.stack, mark, self._felt.since(mark))

    def _update(self) -> None:
        pool, dt, waiting = self.pool, self._predicted_s, self._waiting
        self._predicted_s, self._waiting = 0.0, []
        for model, sample, mark in waiting:
            if model.ORIENTS and not self.stack.oriented:
                pool.spread_headings()
            model.prepare(sample, self._instant(mark))
            pool.declare(model.events)
        now = self._instant(self._felt.mark())
        assumed = [rows for model in self._assumptions for rows in model.assume(now, dt)]
        measured = [
            list(model.measure(sample, now if mark.t == now.t else self._instant(mark)))
            for model, sample, mark in waiting
        ]
        before = pool.published
        motion = self._motion(pool.hypotheses.index(before))
        pool.update([*assumed, *(rows for each in measured for rows in each)])
        self._publish()
        for (model, _, _), rows in zip(waiting, measured, strict=True):
            self._record(model.name, rows)
        if pool.published is not before:
            self._announce(motion)

    def deliberate(self, hurried: bool) -> None:
        if not self.cores:
            return
        if self._predicted_s:
            self._update()
        state, felt = self.core.state, self._felt
        state.motion = strapdown.carry(
            self._ticked, strapdown.AT_REST, felt.motion, self.stack.gravity, felt.t - felt.start.t
        )
        state.t = felt.t

    # What is published

    def _motion(self, index: int) -> strapdown.Motion:
        stack = self.stack
        return (
            rotation.from_matrix(stack.attitude[index]),
            triple(stack[VELOCITY][index]),
            triple(stack[POSITION][index]),
        )

    def _publish(self) -> None:
        stack, core, context = self.stack, self.core, self.context
        self.mixture = Mixture(self.pool)
        index, state = self.mixture.index, core.state.copy()
        values = stack.values[index]
        for name, block in MIRRORED.items():
            if variable := stack.variables.get(name):
                state[block] = values[variable.where]
        state.t, state.motion, state.mean_rate = self._felt.t, self._motion(index), triple(stack.mean_rate)
        core.covariance[NAVIGATION, NAVIGATION] = stack.covariance[index, NAVIGATION, NAVIGATION]
        core.adopt(state, core.covariance)
        self._ticked, self._reference = state.motion, values[self._imu.errors].copy()
        self._felt.restart(core.imu_model)
        core.phase, core.placed, core.plane, core.gravity = stack.phase, stack.placed, stack.plane, stack.gravity
        core.origin = core.origin or (stack.plane and stack.plane.moved_to(ZERO))
        core.parked_position, core.parked_sigma = triple(context.parked), context.parked_sigma
        self._moments = self.mixture.moments().tolist()
        core.north = self._north()

    def _north(self) -> North:
        if not self.stack.oriented:
            return North.UNKNOWN
        if self._moments[-1] > VAGUE_HEADING:
            return North.ALIGNING
        self._aligned |= self.stack.placed and rotation.norm(self.core.state.motion[1][:2]) > ALIGNING_SPEED
        for name, north in (("heading", North.ANTENNAS), ("mag", North.COMPASS)):
            if not self._aligned and self._statuses[name].fused:
                return north
        return North.ALIGNED

    def _record(self, name: str, rows: list[Rows]) -> None:
        status, t = self._statuses[name], self.stack.t
        status.innovation, status.fault_probability = rows[0].channel.innovation, self.mixture.fault_probability(name)
        if faults := sorted(mode.description for mode in self.pool.published.modes if mode.faulty == name):
            status.refuse(faults[0], "disagrees")
        elif status.innovation > TAIL_SIGMAS**2:
            status.refuse(f"disagrees with the estimate by {status.innovation**0.5:.1f} sigma", "disagrees")
        else:
            status.accept(t)
        if any(each.channel.measures in (Quantity.POSITION, Quantity.VELOCITY) for each in rows):
            self.context.aided_at = t

    def _announce(self, before: strapdown.Motion) -> None:
        history, (attitude, _, position) = self.pool.published.history, self.core.state.motion
        reason = history[-1].event.description if history else "another hypothesis has become the likeliest"
        turn, step = rotation.difference(attitude, before[0])[2], np.subtract(position, before[2]).tolist()
        if abs(turn) > ANNOUNCED_TURN:
            self.core.resets.append(Notice("heading", [turn], reason))
        if rotation.norm(step) > ANNOUNCED_STEP_M and self.stack.navigating:
            self.core.resets.append(Notice("position", step, reason))

    def estimate(self) -> Estimate:
        return Estimate.of(self.core)._replace(weighed=True)

    def rivals(self) -> list[Rival]:
        return [Rival(*each) for each in self.mixture.alternatives(INTEGRITY_RISK)]

    def doubts(self) -> list[str]:
        modes = self.mixture.modes() if self.cores else {}
        return sorted(f"{mode.description} ({each:.0%} likely)" for mode, each in modes.items() if each > DOUBT)

    @property
    def mode(self) -> str:
        return self._mode_by_sources(self.stack.navigating)

    def _published(self, name: str) -> float:
        variable = self.stack.variables.get(name) if self.cores else None
        return self.stack[variable].item(self._index) if variable else 0.0

    @property
    def _index(self) -> int:
        return self.pool.hypotheses.index(self.pool.published)

    def gnss_latency(self) -> float:
        return min(max(self.config.gnss.latency + self._published("gnss_latency"), 0.0), LONGEST_LATENCY_S)

    def delay(self, name: str) -> float:
        return self._published("camera_latency" if name == "vslam" else f"{name}.latency")

    def vision_scale(self) -> float | None:
        return self.scale("vslam")

    def scale(self, name: str) -> float | None:
        return self._sensors[name].learned_scale(self._index) if name in self._sensors else None

    def calibration(self) -> dict[str, list[float]]:
        learned = super().calibration()
        if self.cores and not self.doubts() and self.core.north is not North.ALIGNING:
            stack = self.stack
            for variable in filter(None, map(stack.variables.get, CALIBRATED)):
                if np.any(
                    stack.variance(variable)[self._index] < LEARNED_SHARE**2 * stack.prior_variance[variable.where]
                ):
                    learned[variable.name] = stack[variable][self._index].tolist()
        return learned
