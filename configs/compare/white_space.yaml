# EarthquakeNPP's WHITE_06, with places, on its published dates. Give WHITE_06.csv as FILE.
version: 1
unit: day
place: [longitude, latitude]
marks: [magnitude]
since: 2008-01-01
scored_from: 2009-01-01
holdout_from: 2017-01-01
until: 2020-12-31
validation_tail: 0.2
models:
  - sgphp auto=true
  - sgphp space=true lag_scale=log support=1000
  - etas space=true
