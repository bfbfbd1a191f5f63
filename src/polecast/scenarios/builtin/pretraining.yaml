# What the shipped detector is trained on: random sites, each watched from six poles, with a new
# instant of traffic in every frame.
format_version: 1
seed: 1
site:
  layout: random
  poles: 6
  variety: wide
traffic:
  sampler: {arrangement: traffic}
