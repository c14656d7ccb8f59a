"""The state as external odometry for PX4 or ArduPilot, each in the frame that it needs."""

import datetime
import time
from math import atan2, inf, nan
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as names

from fusiond.filter.earth import magnetic_field
from fusiond.filter.rotation import from_euler, inverse, multiply, rotate, to_matrix
from fusiond.messages import State
from fusiond_tools.bridges.bridge import ODOMETRY_QUALITY, Bridge, age
from fusiond_tools.bridges.links import Link
from fusiond_tools.bridges.mavlink_sensors import MavlinkSensors
from fusiond_tools.bridges.projections import Place, azimuthal_equidistant, equirectangular

AUTOPILOTS = {names.MAV_AUTOPILOT_PX4: "PX4", names.MAV_AUTOPILOT_ARDUPILOTMEGA: "ArduPilot"}
PROJECTIONS = {"PX4": azimuthal_equidistant, "ArduPilot": equirectangular}
FRAMES = {"frd": names.MAV_FRAME_LOCAL_FRD, "ned": names.MAV_FRAME_LOCAL_NED}
ODOMETRY_BYTES = 245
LINE_LOAD = 0.8  # the rest is for heartbeats and TIMESYNC
GONE_S = 5.0  # without a heartbeat
ORIGIN_ASKS = 2  # a second apart and unanswered, before the autopilot is taken to have none
FRAME_PAUSE_S = 1.5  # PX4 aligns its yaw to a new frame only after vision has stopped, which takes it 0.4 s
_DIAGONAL = (0, 6, 11, 15, 18, 20)  # of a 6 by 6 matrix's upper triangle, row by row


def _covariance(variances: list[float]) -> list[float]:
    triangle = [0.0] * 21
    for place, variance in zip(_DIAGONAL, variances, strict=True):
        triangle[place] = variance
    return triangle


class _Frame(NamedTuple):
    """What a pose is given in. The autopilot must be told of any change, as a reset."""

    label: str  # frd or ned
    origin: Place | None  # the autopilot's; with none, it is our own zero
    declination: float = 0.0  # rad: by which our axes are turned to true north


class MavlinkBridge(Bridge):
    name = "mavlink"

    def __init__(
        self,
        target: str,
        rate: float,
        frame: str,
        system_id: int | None,
        sensors: MavlinkSensors | None = None,
        odometry: bool = True,
    ) -> None:
        """With the frame `auto`, or no `system_id`, it goes by the autopilot's heartbeat."""
        super().__init__()
        self._link, self._frame, self._system_id = Link(target, same_port=True), frame, system_id
        self.rate = min(rate, LINE_LOAD * self._link.baud / 10 / ODOMETRY_BYTES) if self._link.baud else rate
        self._mav = names.MAVLink(self._link, system_id or 1, names.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._mav.robust_parsing = True
        self._sensors, self._odometry = sensors, odometry
        self._autopilot: str | None = None
        self._heard_at = self._beat_at = -inf
        self._armed, self._asks, self._uptime = False, 0, 0
        self._origin: Place | None = None  # the autopilot's
        self._resets, self._last = 0, (0, 0)
        self._sent_in: _Frame | None = None  # of the last pose
        self._zero_lost = False  # the daemon has restarted since that pose, and counts from somewhere else
        self._sent_at = -inf

    @property
    def peer(self) -> str:
        heard = time.monotonic() - self._heard_at < GONE_S
        unplaced = "; it has given no origin" * (heard and self._odometry and not self._origin)
        who = f"{self._autopilot}, system {self._mav.srcSystem}," if heard else "no autopilot yet"
        return f"{who} on {self._link}{unplaced}{self.datum_remark * self._odometry}" + f"; {self._sensors}" * bool(
            self._sensors
        )

    def listen(self) -> None:
        while data := self._link.read():
            for message in self._mav.parse_buffer(data) or ():
                self._take(message)
        heard = (now := time.monotonic()) - self._heard_at < GONE_S
        if heard and self._sensors:
            self._sensors.ask(self._mav)
        if now - self._beat_at >= 1:
            self._beat_at = now
            self._mav.heartbeat_send(
                names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID, 0, 0, names.MAV_STATE_ACTIVE
            )
            if heard and self._odometry and not (self._origin and self._armed):
                self._settle_origin()

    def _begin(self) -> None:
        """With an autopilot that is new, or has rebooted."""
        self._origin, self._asks = None, 0
        if self._sensors:
            self._sensors.begin(px4=self._autopilot == "PX4")

    def _take(self, message: Any) -> None:
        kind, now = message.get_type(), time.monotonic()
        if kind == "HEARTBEAT" and message.autopilot in AUTOPILOTS:
            if now - self._heard_at > GONE_S and self._system_id in (None, message.get_srcSystem()):
                self._mav.srcSystem, self._autopilot = message.get_srcSystem(), AUTOPILOTS[message.autopilot]
                self._begin()
            if message.get_srcSystem() == self._mav.srcSystem:
                self._heard_at = now
                self._armed = bool(message.base_mode & names.MAV_MODE_FLAG_SAFETY_ARMED)
        elif kind == "TIMESYNC" and not message.tc1:
            self._mav.timesync_send(time.monotonic_ns(), message.ts1)
            if (
                message.get_srcSystem() == self._mav.srcSystem
                and message.get_srcComponent() == names.MAV_COMP_ID_AUTOPILOT1
            ):
                if message.ts1 < self._uptime:  # it has rebooted
                    self._begin()
                self._uptime = message.ts1
        elif kind == "GPS_GLOBAL_ORIGIN" and message.get_srcSystem() == self._mav.srcSystem and message.latitude:
            self._origin = Place(message.latitude / 1e7, message.longitude / 1e7, message.altitude / 1e3)
            self._asks = 0
        elif (
            self._sensors
            and now - self._heard_at < GONE_S
            and (message.get_srcSystem(), message.get_srcComponent())
            == (self._mav.srcSystem, names.MAV_COMP_ID_AUTOPILOT1)
        ):
            self._sensors.take(message)

    def _settle_origin(self) -> None:
        """One that it has is kept, and ours is never set in flight: either would move its whole world.

        ArduPilot can echo an origin just after its boot and then lose it, so on the ground it is asked again and again.
        """
        mav, ours = self._mav, self.health.origin if self.health else None
        if self._asks >= ORIGIN_ASKS:
            self._origin = None
        if ours and ours.datum != "ellipsoid" and self._asks >= ORIGIN_ASKS and not self._armed:
            mav.set_gps_global_origin_send(
                mav.srcSystem, round(ours.lat * 1e7), round(ours.lon * 1e7), round(ours.alt * 1e3)
            )
        asked = names.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN
        mav.command_long_send(
            mav.srcSystem, names.MAV_COMP_ID_AUTOPILOT1, names.MAV_CMD_REQUEST_MESSAGE, 0, asked, *[0] * 6
        )
        self._asks += 1

    def _may_use_ours(self, placed: bool) -> bool:
        """Poses from our own origin may begin only on the ground and indoors. In flight, it would reset to them."""
        begun = self._sent_in is not None and self._sent_in.origin is None and not self._zero_lost
        return begun if self._armed else not placed

    def _origin_for(self, state: State) -> Place | None:
        """The autopilot's, if the state can be given from there."""
        return self._origin if state.valid.global_ and self.above_sea(state) else None

    def _label_for(self, state: State) -> str | None:
        """None while the state would mislead."""
        valid = state.valid
        if not (valid.attitude and valid.position and valid.height and valid.velocity):
            return None
        if time.monotonic() - self._heard_at > GONE_S or not (self._origin or self._asks > ORIGIN_ASKS):
            return None
        if not (self._origin_for(state) or self._may_use_ours(valid.global_)):
            return None
        if self._frame != "auto":
            return self._frame if valid.heading or self._frame == "frd" else None
        if self._autopilot == "PX4":  # it aligns an FRD frame by itself, but far from the origin, badly
            return "ned" if valid.heading else None if valid.global_ else "frd"
        return "frd" if valid.heading else None  # ArduPilot demands that label, and takes its x as north

    def _declination(self, state: State) -> float:
        """Until its first fix, the daemon's north is the compass's. In flight, the frame that was begun is kept."""
        if state.lat is not None:
            return 0.0
        if self._armed and self._sent_in:
            return self._sent_in.declination
        if not (self._origin and state.heading_source == "compass"):
            return 0.0
        north, east, _ = magnetic_field(self._origin.lat, self._origin.lon, datetime.date.today())
        return atan2(east, north)

    def see(self, state: State) -> None:
        if self._sensors:
            self._sensors.remember(state)

    def send(self, state: State | None) -> None:
        if state is None or not self._odometry:
            return
        seq, resets = self._last  # a daemon that restarts counts from zero, and that is a reset too
        self._resets += state.resets - resets if state.seq > seq and state.resets >= resets else 1
        self._last, self._zero_lost = (state.seq, state.resets), self._zero_lost or state.seq <= seq
        if not (label := self._label_for(state)):
            return
        assert state.position and state.velocity and state.attitude and state.angular_rate
        assert state.sigma_position and state.sigma_velocity and state.sigma_attitude
        origin = self._origin_for(state)
        frame = _Frame(label, origin, self._declination(state))
        to_north = from_euler(0.0, 0.0, frame.declination)
        position, attitude = rotate(to_north, state.position), multiply(to_north, state.attitude)
        if origin and self._autopilot and state.lat is not None and state.lon is not None and state.alt is not None:
            level = PROJECTIONS[self._autopilot](origin, Place(state.lat, state.lon, state.alt))
            position = *level, origin.alt - state.alt
        if self._sent_in and self._sent_in.label != label and time.monotonic() - self._sent_at < FRAME_PAUSE_S:
            return
        self._resets += self._sent_in not in (None, frame)
        self._sent_in, self._sent_at, self._zero_lost, before = frame, time.monotonic(), False, self._link.written
        in_body = (to_matrix(state.attitude).T ** 2).dot([sigma**2 for sigma in state.sigma_velocity]).tolist()
        self._mav.odometry_send(
            round((state.t if age(state) else time.monotonic()) * 1e6), FRAMES[label], names.MAV_FRAME_BODY_FRD,
            *position, attitude, *rotate(inverse(state.attitude), state.velocity), *state.angular_rate,
            _covariance([sigma**2 for sigma in state.sigma_position + state.sigma_attitude]),
            _covariance([*in_body, nan, nan, nan]), self._resets % 256, names.MAV_ESTIMATOR_TYPE_VIO, ODOMETRY_QUALITY,
        )  # fmt: skip
        self.sent += self._link.written > before

    def close(self) -> None:
        self._link.close()
