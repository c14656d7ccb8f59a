# A wheeled rover. Only the two ports are needed; docs/configuration.md has every key.
# Body axes are forward, right and down. Lever arms run from the IMU to the sensor, in metres.
platform: rover
nonholonomic: true            # false for a vehicle that can move sideways

imu:
  port: /dev/fusiond-imu      # a name that `fusionctl install` sets up
  rotation: [1, 0, 0, 0]      # w, x, y, z: sensor axes into body axes; upside down is [0, 1, 0, 0]

gnss:
  port: /dev/fusiond-gnss
  lever_arm: [0, 0, -0.3]     # the antenna is 30 cm above the IMU

vslam:                        # unused until something publishes here
  endpoint: tcp://127.0.0.1:5601
  lever_arm: [0.2, 0, -0.1]
  rotation: [0.5, 0.5, 0.5, 0.5]  # an upright camera that looks forward

wheel:
  endpoint: tcp://127.0.0.1:5602
  lever_arm: [-0.2, 0, 0.1]   # the middle of the axle that does not steer

publish:
  endpoint: tcp://127.0.0.1:5600
