# A car beside a tall truck, seen from the truck's side by a 16-beam LiDAR.
# Metres and degrees; x east, y north, z up. Yaw turns left from +x; positive pitch looks down.
format_version: 1
seed: 7           # varies the street, the traffic and the noise
duration_s: 1
rate_hz: 10

site:
  layout: straight    # lanes centred 5 m and 9.5 m from the pole
  parked_cars: false

traffic:
  sumo: false

actors:
  - {class: truck, shape: lorry, size_m: [10.5, 2.5, 4.4], position_m: [5, 0], yaw_deg: 90}
  - {class: car, shape: saloon, size_m: [4.6, 1.8, 1.4], position_m: [9.5, 0], yaw_deg: 90}

units:
  - name: pole
    position_m: [0, 0]
    sensors:
      - name: lidar
        type: lidar
        model: vlp16  # beams evenly from -15 to 15 degrees, every 0.2 degrees
        range_m: [0.5, 120]
        height_m: 10
        pitch_deg: 55
        ideal: true   # no noise, no lost returns, no pole
