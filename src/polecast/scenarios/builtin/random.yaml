# A new junction for every seed, with its own terrain, clutter, poles and LiDARs.
format_version: 1
seed: 1           # draws the site, the units, the traffic and the noise
duration_s: 10
rate_hz: 10

site:
  layout: random
  # poles: 2          # how many units to draw; by default one to three
  # scenery_seed: 1   # keeps the site and its units while `seed` varies the traffic

traffic:              # totals over all approaches, which the smallest junctions can carry
  vehicles_per_hour: 900
  cyclists_per_hour: 120
  pedestrians_per_hour: 600
