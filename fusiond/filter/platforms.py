"""The one tuning that each platform has."""

from dataclasses import dataclass
from math import inf

from fusiond.config import Platform
from fusiond_drivers.samples import Triple


@dataclass(frozen=True)
class Tuning:
    # Noise that a quiet IMU still has, and errors that no state models. rad/s and m/s^2 per root hertz.
    gyro_noise: float
    accel_noise: float
    # The share of measured vibration that acts as white noise. The rest is real motion, which integrates away.
    gyro_vibration_share: float
    accel_vibration_share: float
    # Cross-axis and timing errors, as noise in proportion to the rate or the manoeuvre. Root seconds.
    gyro_rate_noise: float
    accel_manoeuvre_noise: float
    # A specific force beyond this is a crash. m/s^2.
    hardest_blow: float
    # How fast the biases wander, with temperature mostly. rad/s and m/s^2 per root second.
    gyro_bias_walk: float
    accel_bias_walk: float
    # The first guess at the scale factors' errors. A rover's motion shows them so weakly that a wide one does harm.
    gyro_scale_sigma: float
    accel_scale_sigma: tuple[float, float, float]
    # And at how much each gyro axis feels of the others. A rover turns about one axis only, which shows none of it.
    gyro_skew_sigma: float
    # How far the motion can stray from a guess while the IMU is silent. Body axes; rad/s and m/s^2.
    unseen_rate: Triple
    unseen_force: Triple
    # How far velocity strays from its mean, as white noise: what makes gravity a tilt reference. m/s per root hertz.
    velocity_spread: float
    # How fast it may be going when nothing has measured that. m/s.
    likely_speed: float
    # How long a fix's error lasts. The atmosphere takes a minute; an antenna that tilts changes satellites sooner. s.
    gnss_error_time: float
    # What a compass's calibration leaves: gauss, and a share of the field. A bare sensor has no vehicle's iron round it.
    hard_iron_sigma: float
    soft_iron_sigma: float
    # How the field changes from place to place: steel lies along roads and in rooms. Gauss per root metre.
    field_walk: float
    # How a camera's track strays. One that is carried sways with each stride, which its tracker smooths. m per root metre.
    map_drift: float


TUNINGS: dict[Platform, Tuning] = {
    "rover": Tuning(
        gyro_noise=1.5e-4,
        accel_noise=0.011,
        gyro_vibration_share=0.5,
        accel_vibration_share=0.5,
        gyro_rate_noise=0.002,
        accel_manoeuvre_noise=0.005,
        hardest_blow=100.0,
        gyro_bias_walk=3e-5,
        accel_bias_walk=5e-4,
        gyro_scale_sigma=4e-4,
        accel_scale_sigma=(0.005, 0.005, 0.002),
        gyro_skew_sigma=0.0,
        unseen_rate=(0.03, 0.03, 0.15),
        unseen_force=(1.0, 1.0, 0.3),
        velocity_spread=5.0,
        likely_speed=15.0,
        gnss_error_time=60.0,
        hard_iron_sigma=0.02,
        soft_iron_sigma=0.02,
        field_walk=3e-3,
        map_drift=0.07,
    ),
    "uav": Tuning(
        gyro_noise=1.2e-3,
        accel_noise=0.04,
        gyro_vibration_share=0.44,
        accel_vibration_share=0.7,
        gyro_rate_noise=0.003,
        accel_manoeuvre_noise=0.015,
        hardest_blow=100.0,
        gyro_bias_walk=5e-5,
        accel_bias_walk=5e-4,
        gyro_scale_sigma=0.01,
        accel_scale_sigma=(0.02, 0.02, 0.02),
        gyro_skew_sigma=0.01,
        unseen_rate=(0.3, 0.3, 0.3),
        unseen_force=(1.0, 1.0, 2.0),
        velocity_spread=3.0,
        likely_speed=15.0,
        gnss_error_time=40.0,
        hard_iron_sigma=0.02,
        soft_iron_sigma=0.025,
        field_walk=1e-4,
        map_drift=0.07,
    ),
    "handheld": Tuning(
        gyro_noise=2e-4,
        accel_noise=0.01,
        gyro_vibration_share=0.3,
        accel_vibration_share=0.3,
        gyro_rate_noise=0.002,
        accel_manoeuvre_noise=0.01,
        hardest_blow=inf,
        gyro_bias_walk=3e-5,
        accel_bias_walk=1e-3,
        gyro_scale_sigma=0.007,
        accel_scale_sigma=(0.02, 0.02, 0.02),
        gyro_skew_sigma=0.003,
        unseen_rate=(0.5, 0.5, 0.5),
        unseen_force=(2.0, 2.0, 2.0),
        velocity_spread=0.8,
        likely_speed=2.0,
        gnss_error_time=30.0,
        hard_iron_sigma=0.002,
        soft_iron_sigma=0.003,
        field_walk=1.3e-3,
        map_drift=0.14,
    ),
}
