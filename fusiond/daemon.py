"""`fusiond run`: wires the drivers, the filter loop and the sockets together on one event loop."""

import asyncio
import gc
import os
import sys
import threading
import time
from collections.abc import Coroutine
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import structlog
import zmq

from fusiond import __version__, messages
from fusiond.cli import stop_signals
from fusiond.config import Config
from fusiond.errors import InputError
from fusiond.health import HealthReporter, corrections_health, imu_silent
from fusiond.inputs import FORGET_CALIBRATION, PACE, SUSPENDED, Inputs, topic_of
from fusiond.loop import FilterLoop
from fusiond.messages import Event, Message, State, Valid
from fusiond.notify import notify
from fusiond.pace import LATE_S, Pace
from fusiond.publisher import Publisher
from fusiond.storage.calibration import CalibrationStore
from fusiond_drivers.gnss.caster import Caster
from fusiond_drivers.gnss.corrections import Corrections
from fusiond_drivers.gnss.network import NetworkSession
from fusiond_drivers.gnss.outbox import Outbox
from fusiond_drivers.gnss.session import GnssSession
from fusiond_drivers.serial_link import Session
from fusiond_drivers.subscription import FASTEST_HZ, FASTEST_IMU_HZ, Route, Subscription
from fusiond_drivers.vectornav.session import VectorNavSession

if TYPE_CHECKING:
    from fusiond.storage.recorder import Recorder

log = structlog.get_logger()

BEAT_S = 0.25
SPARSE_STATES_S = 0.1  # between states while the daemon is behind
HEALTH_S = 1.0
BEATS_A_SAVE = 240  # a minute: an SD card can bear that for years
LAST_SAVE_S = 0.3  # with the recorder's share, the exit takes under a second
BUSY_SHARE = 0.5  # of the time: a daemon that works for less of it is not what delays its input
THREAD_SWITCH_S = 0.0003  # the longest that the recorder's thread may keep a sample waiting


def _location(configured: str | None, name: str) -> Path | None:
    """Under systemd, the unit's own directory is the default. An empty value switches the feature off."""
    if configured is not None:
        return Path(configured) if configured else None
    directory = os.environ.get("STATE_DIRECTORY")
    return Path(directory.split(":")[0], name) if directory else None


class Daemon:
    def __init__(self, config: Config, context: zmq.Context[zmq.Socket[bytes]], publisher: Publisher) -> None:
        self._config, self._context, self._send = config, context, publisher.send
        path = _location(config.calibration_file, "calibration.json")
        self._store = CalibrationStore(path, config) if path else None
        calibration = self._store.load() if self._store else {}
        self._recorder: Recorder | None = None
        if directory := _location(config.record.directory, "recordings"):
            from fusiond.storage import recorder

            self._recorder = recorder.Recorder(config, directory, calibration)
        self._inputs = Inputs(config)
        self._loop = FilterLoop(config, self._publish, calibration)
        self._sessions: dict[str, Session | NetworkSession] = {}
        self._corrections: tuple[Corrections, Outbox] | None = None
        imu, gnss = config.imu, config.gnss
        if imu.port:
            self._sessions["imu"] = VectorNavSession(imu.port, imu.baud, imu.rate, imu.configure, self._inputs.imu)
        elif not imu.endpoint:
            log.warning("neither imu.port nor imu.endpoint is set, so there will be no state")
        if gnss.port:
            receiver = self._sessions["gnss"] = (
                NetworkSession(gnss.port, self._inputs.gnss)
                if "://" in gnss.port
                else GnssSession(
                    gnss.port,
                    gnss.baud,
                    gnss.rate,
                    gnss.configure,
                    self._inputs.gnss,
                    airborne=config.platform == "uav",
                    headed=bool(gnss.baseline),
                )
            )
            if gnss.corrections:
                source = Corrections(
                    Caster.parse(gnss.corrections),
                    gnss.password_file,
                    lambda: receiver.decoder.last_fix,
                    gnss.send_position,
                )
                self._corrections = source, receiver.outbox
        self._health = HealthReporter(self._loop, self._inputs, self._sessions)
        self._run = os.urandom(8).hex()
        self._saver: threading.Thread | None = None
        self._pace = Pace(time.monotonic())
        self._trouble: str | None = None  # a mode that overrules the filter's
        self._beats, self._state_t = 0, 0.0
        self._beat_due = self._health_due = time.monotonic()
        self._arrival_ns = self._busy_ns = self._longest_ns = self._reads = 0

    def _take(self, channel: str, data: bytes, arrival_ns: int) -> None:
        self._arrival_ns = arrival_ns
        if self._recorder:
            self._recorder.add(channel, data, arrival_ns)
        for item in self._inputs.decode(channel, data, arrival_ns):
            self._loop.push(item)
            if (now := time.monotonic()) > self._beat_due + BEAT_S:
                self._beat(now)  # it is slow, not hung

    def _on_data(self, channel: str, data: bytes) -> None:
        arrival_ns = time.monotonic_ns()
        if slept := self._pace.suspended_for():
            self._take(SUSPENDED, b"%.1f" % slept, arrival_ns)
        if (
            channel == self._inputs.channels["imu"]
            and (pace := self._pace.read(arrival_ns * 1e-9)) != self._inputs.pace
        ):
            self._take(PACE, pace, arrival_ns)
        self._take(channel, data, arrival_ns)
        took = time.monotonic_ns() - arrival_ns
        self._busy_ns += took
        self._reads += 1
        if took > self._longest_ns:
            self._longest_ns = took

    def _publish(self, message: Message) -> None:
        if isinstance(message, State):
            now = time.monotonic()
            if now - message.t > LATE_S or self._pace.behind(now):
                self._pace.note_age(now - message.t, now)
                if abs(message.t - self._state_t) < SPARSE_STATES_S:
                    return
                message.mode, message.valid, self._state_t = "behind", Valid(), message.t
        elif isinstance(message, Event) and message.kind == "mode" and self._trouble == "behind" != message.mode:
            return  # the event that ends the trouble names the filter's mode
        frame = messages.encode(message)
        self._send(frame)
        if self._recorder:
            self._recorder.add(None, frame, self._arrival_ns)
        if isinstance(message, Event):
            if message.kind == "mode":
                log.info("mode", mode=message.mode, **({"origin": message.reason} if message.origin else {}))
            else:
                say = log.debug if message.cause == "correction" else log.warning
                say(f"reset: {message.quantity}", step=message.step, reason=message.reason)

    async def _keep_beat(self) -> None:
        while True:
            if (now := time.monotonic()) >= self._beat_due:
                self._pace.timer(self._beat_due, now)
                self._check_calibration()
                self._beat(now)
            await asyncio.sleep(self._beat_due - time.monotonic())

    def _beat(self, now: float) -> None:
        """Runs on the filter's own thread, so a filter that hangs starves the watchdog."""
        loop, self._arrival_ns = self._loop, round(now * 1e9)
        self._pace.note(now - self._beat_due, now)
        self._beat_due = max(self._beat_due + BEAT_S, now + BEAT_S / 2)
        deaf = imu_silent(loop, now)
        trouble = "behind" if self._pace.behind(now) else "no_imu" if deaf and loop.now > 0 else None
        if trouble != self._trouble:
            mode, previous, self._trouble = trouble or loop.mode, self._trouble or loop.mode, trouble
            self._publish(Event(messages.VERSION, now, "mode", mode, previous, resets=loop.resets))
        notify("WATCHDOG=1", f"STATUS={trouble or ('no_imu' if deaf else loop.mode)}")
        self._beats += 1
        if now >= self._health_due:
            self._health_due = now + HEALTH_S - BEAT_S / 2
            self._report(now)
            gc.collect(0)
        if self._beats % BEATS_A_SAVE == 0:
            gc.collect()
            self._save()

    def _check_calibration(self) -> None:
        session = self._sessions.get("imu")
        if self._store and isinstance(session, VectorNavSession) and not self._store.belongs_to(session.serial_number):
            self._take(FORGET_CALIBRATION, b"", time.monotonic_ns())
        if self._store and self._loop.calibration_refuted:
            self._loop.calibration_refuted = False
            self._store.set_aside("the filter kept diverging under it")

    def _report(self, now: float) -> None:
        health = self._health.report(now)
        starved = self._pace.kept_waiting(now) or self._busy_ns * 1e-9 > BUSY_SHARE * HEALTH_S
        if self._reads:
            health.loop_time, health.loop_time_max = self._busy_ns / self._reads * 1e-9, self._longest_ns * 1e-9
        self._busy_ns = self._longest_ns = self._reads = 0
        health.run = self._run
        health.recorder = (self._recorder.problem or "recording") if self._recorder else None
        if self._corrections:
            health.corrections = corrections_health(*self._corrections, now)
        if self._pace.behind(now):
            health.mode, health.valid, health.backlog = "behind", Valid(), self._pace.backlog
            cause = "for want of processor time" if starved else "which comes late; check the IMU's clock and its link"
            health.warnings.append(f"it is {health.backlog:.1f} s behind its input, {cause}")
        self._publish(health)

    def _save(self) -> None:
        learned = self._loop.estimator.calibration()
        if self._recorder:
            self._recorder.calibration = learned
        if self._store and not (self._saver and self._saver.is_alive()):
            self._saver = threading.Thread(target=self._store.save, args=(learned,), daemon=True)
            self._saver.start()

    def _jobs(self) -> list[Coroutine[None, None, None]]:
        config, inputs, subscriptions = self._config, self._inputs, []
        for endpoint in dict.fromkeys(config.endpoints().values()):
            names = [name for name, its in config.endpoints().items() if its == endpoint]
            routes = {
                topic_of(name): Route(
                    partial(self._on_data, inputs.channels[name]),
                    inputs.decoders[inputs.channels[name]].drops,
                    FASTEST_IMU_HZ if name == "imu" or config.kinds().get(name) == "range" else FASTEST_HZ,
                )
                for name in names
            }
            try:
                subscriptions.append(Subscription(self._context, endpoint, routes, inputs.unknown_topics))
            except zmq.ZMQError as error:
                raise InputError(
                    f"{config.key_of(names[0])}.endpoint: cannot connect to {endpoint}: {error}"
                ) from error
        links = [session.run(partial(self._on_data, name)) for name, session in self._sessions.items()]
        return [*links, *(subscription.run() for subscription in subscriptions), self._keep_beat()]

    async def serve(self) -> None:
        stop = asyncio.Event()
        for number in stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        asyncio.get_running_loop().set_exception_handler(
            lambda _, context: log.error(context["message"], exc_info=context.get("exception"))
        )
        tasks = [asyncio.create_task(job) for job in self._jobs()]
        if self._corrections:
            source, outbox = self._corrections
            events = asyncio.get_running_loop()
            source.start(lambda frames: events.call_soon_threadsafe(outbox.add, frames))
        log.info(
            "started", version=__version__, estimator=self._config.estimator, publish=self._config.publish.endpoint
        )
        notify("READY=1")
        done, _ = await asyncio.wait([*tasks, asyncio.create_task(stop.wait())], return_when=asyncio.FIRST_COMPLETED)
        notify("STOPPING=1")
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for finished in done:
            finished.result()  # a job that ended is a bug, which systemd's restart mends better than limping on

    def close(self) -> None:
        self._save()
        if self._recorder:
            self._recorder.close()
        if self._saver:
            self._saver.join(LAST_SAVE_S)


def run(config: Config) -> None:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    publisher = Publisher(context, config.publish)
    daemon = Daemon(config, context, publisher)
    sys.setswitchinterval(THREAD_SWITCH_S)
    gc.freeze()  # what start-up made is never scanned again,
    gc.disable()  # and the rest only between samples, by the beat
    try:
        asyncio.run(daemon.serve())
    finally:
        daemon.close()
        publisher.close()
        context.destroy(linger=0)
    log.info("stopped")
