"""The states that are worth keeping for the next start."""

from fusiond.filter.kernel.state import Block

# By their names in the calibration file.
CALIBRATED = {
    block.name.lower(): block
    for block in (
        Block.GYRO_BIAS, Block.ACCEL_BIAS, Block.GYRO_SCALE, Block.ACCEL_SCALE, Block.GNSS_LATENCY,
        Block.GNSS_VELOCITY_LAG, Block.HARD_IRON, Block.MAG_LATENCY, Block.WHEEL_SCALE, Block.WHEEL_LATENCY,
        Block.MOUNTING, Block.CHASSIS,
    )
} | {"camera_rotation": Block.ROTATION, "camera_latency": Block.LATENCY}  # fmt: skip
