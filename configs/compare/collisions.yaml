# New York's collisions, a sequence for each weekday. Give the NYPD's file as FILE.
version: 1
time: [DATE, TIME]
sequence: day
weekdays: true
unit: minute
since: 2013-01-01
until: 2013-01-31
validation: 3
holdout: 5
window: 1440
support: 60
models:
  - sgphp
  - sgphp inference=em
  - sgphp levels=true
  - sgphp spells=auto
  - sgphp pooling=partial
  - sgphp independent=true
  - poisson
  - varying_poisson
  - exponential
  - wiener_hopf
  - mmel
  - lstm
  - transformer
  - lognormal
