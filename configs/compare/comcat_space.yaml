# EarthquakeNPP's ComCat_25, with places, on its published dates. Give ComCat_25.csv as FILE.
version: 1
unit: day
place: [longitude, latitude]
marks: [magnitude]
since: 1971-01-01
scored_from: 1981-01-01
holdout_from: 2007-01-01
until: 2020-01-16
validation_tail: 0.2
models:
  - sgphp auto=true
  - sgphp space=true lag_scale=log support=1000
  - etas space=true
