"""Builds the `health` message. It only reads, so it cannot make a live run differ from its replay."""

from collections import Counter
from collections.abc import Mapping
from math import isfinite, sqrt

from fusiond import messages
from fusiond.filter.earth import MAGNETIC_MODEL_YEARS
from fusiond.filter.kernel.vibration import ACCEL
from fusiond.filter.status import Status
from fusiond.inputs import SHED, Inputs
from fusiond.loop import FilterLoop
from fusiond.messages import VERSION, FixType, Health, SensorHealth, SensorStatus, Valid
from fusiond_drivers.gnss.corrections import Corrections
from fusiond_drivers.gnss.network import NetworkSession
from fusiond_drivers.gnss.outbox import Outbox
from fusiond_drivers.serial_link import Session

SILENT_S = 2.5  # covers a missed 1 Hz sample
IMU_SILENT_S = 0.5
BIASES = {"gyro": "gyro_bias", "accel": "accel_bias", "mag": "hard_iron", "baro": "baro_bias", "mounting": "mounting"}
UNKNOWN = "unknown topics"
LINK_OF = {"mag": "imu", "baro": "imu", "heading": "gnss"}
FIX_TYPES: dict[int, FixType] = {2: "differential", 4: "rtk_fixed", 5: "rtk_float"}  # by GGA quality


def imu_silent(loop: FilterLoop, now: float) -> bool:
    return now - loop.now > IMU_SILENT_S


def corrections_health(source: Corrections, outbox: Outbox, now: float) -> messages.Corrections:
    reason = source.problem or (None if outbox.line else "waiting for the receiver")
    age = max(now - outbox.sent_at, 0.0) if outbox.sent else None
    return messages.Corrections(str(source.caster), age, outbox.sent, outbox.dropped, source.skipped, reason)


class HealthReporter:
    def __init__(
        self,
        loop: FilterLoop,
        inputs: Inputs | None = None,
        sessions: Mapping[str, Session | NetworkSession] | None = None,
    ) -> None:
        self._loop, self._inputs, self._sessions = loop, inputs, sessions or {}
        self._received: Counter[str] = Counter()
        self._t: float | None = None

    def report(self, now: float) -> Health:
        loop = self._loop
        statuses, deaf = loop.estimator.statuses, imu_silent(loop, now)
        health = Health(
            VERSION,
            now,
            loop.config.estimator,
            "no_imu" if deaf else loop.mode,
            Valid() if deaf else loop.valid,
            {
                name: self._sensor(name, statuses.get(name), now)
                for name, tally in loop.intake.tallies.items()
                if name != "heading" or tally.received or loop.config.gnss.baseline
            },
            origin=loop.origin,
            name=loop.config.name,
            queue_depth=loop.depth,
            warnings=list(loop.warnings()),
            doubts=loop.estimator.doubts(),
            geoid_separation=loop.geoid_separation,
        )
        if (fix := loop.intake.last_fix) and now - fix.t < SILENT_S:
            health.fix_type = FIX_TYPES.get(fix.quality, "3d" if fix.three_d else "2d")
        if loop.estimator.running:
            self._add_estimates(health)
        if loop.config.gnss.corrections and self._inputs and self._inputs.gnss.moving_base:
            health.warnings.append(
                "this receiver is the rover of a moving base, so gnss.corrections belong at the base"
            )
        if self._inputs and (unknown := self._inputs.unknown_topics):
            health.unknown_topics = dict(unknown)
            if unknown.total() > self._received[UNKNOWN]:
                health.warnings.append(
                    f"messages come on topics that no input has at that endpoint: {', '.join(unknown)}"
                )
            self._received[UNKNOWN] = unknown.total()
        date = loop.estimator.date
        if date and date.year > MAGNETIC_MODEL_YEARS[1] and health.sensors["mag"].received:
            health.warnings.append(
                f"the magnetic model ended with {int(MAGNETIC_MODEL_YEARS[1])}, so north drifts; upgrade fusiond"
            )
        self._t = now
        return health

    def _sensor(self, name: str, status: Status | None, now: float) -> SensorHealth:
        tally, session = self._loop.intake.tallies[name], self._sessions.get(name)
        decoder = self._inputs.decoders.get(self._inputs.channels.get(name, name)) if self._inputs else None
        drops = tally.drops + decoder.drops if decoder else tally.drops
        drops = drops + Counter({SHED: self._inputs.shed[name] if self._inputs else 0})
        sensor = SensorHealth(
            rate=(tally.received - self._received[name]) / (now - self._t)
            if self._t is not None and now > self._t
            else 0.0,
            age=max(now - tally.last_t, 0.0) if isfinite(tally.last_t) else None,
            received=tally.received,
            drops=drops.total(),
            drop_reasons=dict(drops),
            device=session.device if session else None,
            clock_skew=-decoder.clock.offset if decoder and isfinite(decoder.clock.offset) else None,
        )
        self._received[name] = tally.received
        if status:
            sensor.fused, sensor.refused = status.fused, status.refused
            sensor.innovation, sensor.fault_probability = status.innovation, status.fault_probability
        sensor.status, sensor.reason = self._reason(name, sensor, status, now)
        return sensor

    def _reason(
        self, name: str, sensor: SensorHealth, status: Status | None, now: float
    ) -> tuple[SensorStatus, str | None]:
        loop, session = self._loop, self._sessions.get(LINK_OF.get(name, name))
        section = loop.config.section(name)
        silent = sensor.age is None or sensor.age > (IMU_SILENT_S if name == "imu" else SILENT_S)
        if not getattr(section, "enabled", True):
            return "off", "is switched off in the configuration"
        if session and session.problem and (silent or name == "imu"):
            return "link", session.problem
        if (dropped := loop.intake.tallies[name].last_drop) and (sensor.rate or not silent):
            return "dropped", f"its samples are dropped: {dropped}"
        if silent:
            return self._silence(name, sensor)
        if status is None:
            return "ok", "is clipping" if loop.estimator.vibration.clipping else None
        if imu_silent(loop, now):
            return "waiting", "waiting for the IMU"
        if status.reason:
            return status.code, status.reason
        return ("ok", None) if status.fused else ("waiting", "waiting for the filter")

    def _silence(self, name: str, sensor: SensorHealth) -> tuple[SensorStatus, str]:
        section = self._loop.config.section(LINK_OF.get(name, name))
        if name == "gnss" and self._inputs and (why := self._inputs.gnss.why_no_fix()):
            return "silent", why
        if sensor.age is not None:
            return "silent", f"silent for {sensor.age:.0f} s"
        if sensor.drops:
            commonest = max(sensor.drop_reasons, key=sensor.drop_reasons.__getitem__)
            return "dropped", f"its messages are dropped: {commonest}"
        configured = getattr(section, "port", None) or getattr(section, "endpoint", None)
        return ("silent", "nothing received yet") if configured else ("unconfigured", "not configured")

    def _add_estimates(self, health: Health) -> None:
        estimator, config = self._loop.estimator, self._loop.config
        present = {name for name, sensor in health.sensors.items() if sensor.fused} | {"gyro", "accel", "mounting"}
        health.biases = {name: bias for name in BIASES if name in present and (bias := estimator.value(BIASES[name]))}
        model = estimator.estimate().imu_model
        health.scales = {"gyro": list(model.gyro_gain), "accel": list(model.accel_gain)}
        if "wheel" in present:
            health.scales["wheel"] = [estimator.wheel_scale()]
        if (scale := estimator.scale("vslam")) is not None:
            health.scales["vslam"] = [scale]
        latencies = {
            "gnss": estimator.gnss_latency(),
            "vslam": config.vslam.latency + estimator.delay("vslam"),
            "wheel": estimator.scalar("wheel_latency"),
            "mag": estimator.scalar("mag_latency"),
        }
        for name in (name for name in config.sources if name in present):
            health.biases |= estimator.offsets(name)
            health.scales |= {name: [scale]} if (scale := estimator.scale(name)) else {}
            latencies[name] = config.sources[name].latency + estimator.delay(name)
        health.latencies = {name: value for name, value in latencies.items() if name in present}
        health.latencies["horizon"] = self._loop.now - estimator.t
        for key, value, words in estimator.advice():
            health.advice[key] = value
            health.warnings.append(words)
        health.transitions = estimator.transitions()
        health.vibration = sqrt(estimator.vibration.variance[ACCEL].sum())
