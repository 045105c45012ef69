# Earthquakes around Indonesia, as one long sequence. Give the USGS's export as FILE.
version: 1
unit: day
since: 2005-01-01
until: 2010-12-31
holdout_from: 2009-01-01
validation_tail: 0.25
marks: [mag]
models:
  - sgphp auto=true
  - sgphp
  - sgphp lag_scale=log support=100
  - poisson
  - exponential
  - etas
  - lstm search=true
  - transformer search=true
  - lognormal search=true
