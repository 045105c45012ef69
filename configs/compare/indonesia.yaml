# Earthquakes around Indonesia, as one long sequence. Give the USGS's export as FILE.
version: 1
unit: day
since: 2005-01-01
until: 2010-12-31
holdout_from: 2009-01-01
validation_tail: 0.25
baseline: constant
supports: [1, 10, 100]
models:
  - sgphp lag_scale=log
  - sgphp lag_scale=linear
  - poisson
  - exponential
  - wiener_hopf
  - mmel
  - lstm
  - transformer
  - lognormal
