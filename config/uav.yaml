# A multirotor or a fixed wing. Only the two ports are needed; docs/configuration.md has every key.
# Body axes are forward, right and down. Lever arms run from the IMU to the sensor, in metres.
platform: uav

imu:
  port: /dev/fusiond-imu      # a name that `fusionctl install` sets up
  rate: 200                   # for a controller that runs faster than 100 Hz
  baud: 230400                # 200 Hz does not fit 115200
  rotation: [1, 0, 0, 0]      # w, x, y, z: sensor axes into body axes

mag:
  hard_iron: [0, 0, 0]        # from `fusionctl calibrate`; with it, the heading is right before take-off

gnss:
  port: /dev/fusiond-gnss
  lever_arm: [0, 0, -0.12]    # the antenna is on a 12 cm mast

vslam:                        # unused until something publishes here
  endpoint: tcp://127.0.0.1:5601
  lever_arm: [0.1, 0, 0.02]
  rotation: [0.5, 0.5, 0.5, 0.5]  # looking forward; straight down, top forward, is [0.7071, 0, 0, 0.7071]

publish:
  endpoint: tcp://127.0.0.1:5600
