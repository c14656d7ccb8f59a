"""Makes a `state` of the IMU's motion: in the output frame, and at the point and in the axes that were asked for."""

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.earth import TangentPlane
from fusiond.filter.estimators.certainty import Certainty
from fusiond.filter.kernel.estimate import Frame, Phase
from fusiond.filter.kernel.strapdown import Motion
from fusiond.filter.rotation import NO_ROTATION, ZERO, cross, inverse, multiply, rotate
from fusiond.messages import VERSION, Odometry, State
from fusiond.odometry import Odometer
from fusiond_drivers.samples import Quaternion, Triple


def _plus(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


class Output:
    def __init__(self, config: Config) -> None:
        self.origin = TangentPlane.at(ZERO, *config.origin) if config.origin else None
        self.frame = Frame()
        self.sure: Certainty | None = None
        self.separation: float | None = None  # m from `alt` up to the height above the ellipsoid
        self.zero_elsewhere = bool(config.origin)  # than where the present filter started
        self._zero_used = False
        self._arm, self._turn = config.output.lever_arm, rotation.normalised(config.output.rotation)
        self._moved = (self._arm, self._turn) != (ZERO, NO_ROTATION)
        self._odometer = Odometer()
        self._seq = 0

    def restart(self) -> None:
        """A new filter counts from where it starts, which is not the zero that subscribers have been given."""
        self.sure, self.zero_elsewhere = None, self.zero_elsewhere or self._zero_used

    def _at_point(self, attitude: Quaternion, position: Triple) -> tuple[Triple, Quaternion]:
        return _plus(position, rotate(attitude, self._arm)), multiply(attitude, self._turn)

    def placed(self, motion: Motion) -> tuple[Motion, tuple[float | None, float | None, float | None]]:
        """The point's position as subscribers get it, and its place on the globe."""
        (phase, parked, _, _, plane, _), (attitude, velocity, position) = self.frame, motion
        if phase is Phase.HEIGHT:
            position, velocity = (*parked[:2], position[2]), (0.0, 0.0, velocity[2])
        elif phase is Phase.ATTITUDE:
            position = parked
        if self._moved:
            position = self._at_point(attitude, position)[0]
        if not plane:
            return (attitude, velocity, position), (None, None, None)
        place = plane.to_place(position)
        return (attitude, velocity, self.origin.to_position(*place) if self.origin else position), place

    def blank(self, t: float, utc: float | None, mode: str, resets: int) -> State:
        """With nothing in it that could be believed. The odometry goes on from where it was."""
        self._seq += 1
        return State(VERSION, self._seq, t, utc, mode=mode, resets=resets, odometry=self._odometry())

    def _odometry(self) -> Odometry | None:
        position, attitude = self._odometer.position, self._odometer.attitude
        if attitude and self._moved:
            position, attitude = self._at_point(attitude, position)
        return attitude and Odometry(position, attitude)

    def state(
        self,
        t: float,
        dt: float,
        utc: float | None,
        mode: str,
        resets: int,
        motion: Motion | None,
        rate: Triple,
        force: Triple,
    ) -> State:
        if motion is None or not (sure := self.sure):
            self._odometer.follow(dt, rate, None, None)
            return self.blank(t, utc, mode, resets)
        (attitude, velocity, position), (lat, lon, alt) = self.placed(motion)
        self._odometer.follow(dt, rate, attitude, velocity if sure.velocity else None)
        acceleration = _plus(force, rotate(inverse(attitude), (0.0, 0.0, self.frame.gravity)))
        if self._moved:
            swing, back = cross(rate, self._arm), inverse(self._turn)
            velocity, attitude = _plus(velocity, rotate(attitude, swing)), multiply(attitude, self._turn)
            rate, acceleration = rotate(back, rate), rotate(back, _plus(acceleration, cross(rate, swing)))
        self._seq += 1
        self._zero_used = self._zero_used or sure.valid.position or sure.valid.height
        return State(
            VERSION, self._seq, t, utc, lat, lon, alt,
            position if sure.position else None, velocity if sure.velocity else None, attitude, rate, acceleration,
            sure.position, sure.velocity, sure.attitude, mode, sure.valid, resets, sure.protection,
            sure.heading_source, self._odometry(), sure.covariance,
            None if alt is None or self.separation is None else alt + self.separation,
        )  # fmt: skip
