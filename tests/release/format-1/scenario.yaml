format_version: 1
seed: 1
duration_s: 0.1
site: {layout: flat}
actors:
  - {class: truck, shape: box, size_m: [8, 2.5, 3], position_m: [12, 2], yaw_deg: 70}
  - {class: car, shape: box, size_m: [4.5, 1.8, 1.5], position_m: [9, -5], speed_mps: 5}
units:
  - name: pole
    position_m: [0, 0]
    sensors:
      - {name: lidar, type: lidar, elevations_deg: [-20, -12, -6, 0], azimuth_step_deg: 1, horizontal_fov_deg: 120, height_m: 5, pitch_deg: 10, ideal: true}
      - {name: camera, type: camera, width: 64, height: 36, K: [[40, 0, 31.5], [0, 40, 17.5], [0, 0, 1]], height_m: 6, pitch_deg: 20, ideal: true}
vehicles:
  - {name: car, actor: 1, sensors: [{elevations_deg: [-15, -5], azimuth_step_deg: 4, height_m: 2, ideal: true}]}
