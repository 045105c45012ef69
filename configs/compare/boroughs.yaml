# New York's collisions, with the borough as the event's type. Give the NYPD's file as FILE.
version: 1
time: [DATE, TIME]
types: BOROUGH
exclude: {BOROUGH: ""}
sequence: day
weekdays: true
unit: minute
since: 2013-01-01
until: 2013-01-31
validation: 3
holdout: 5
models:
  - sgphp auto=true
  - sgphp
  - poisson
  - varying_poisson
  - exponential
  - lstm search=true
  - transformer search=true
  - lognormal search=true
