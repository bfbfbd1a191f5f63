format_version: 1
seed: 0
duration_s: 100
site: {ground: false}
traffic:
  mix: {box-truck: 0.5, hatchback: 0.1667, saloon: 0.1667, suv: 0.1389, jeep: 0.0278,
    van: 0.04, bus: 0.02}
  sampler:
    objects: [1, 5]
    choices: 2
    sizes_m:
      truck:
      - [8.0, 2.5, 3.0]
      - [0.56, 0.125, 0.21]
      car:
      - [4.5, 1.8, 1.5]
      - [0.315, 0.09, 0.105]
units:
- name: pole
  position_m: [0, 0]
  sensors:
  - {name: lidar, measured: twin.npz, height_m: 5.0}
