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
models:
  - sgphp auto=true
  - sgphp
  - sgphp support=60
  - sgphp support=60 inference=em
  - sgphp support=60 levels=true
  - sgphp support=60 spells=auto
  - sgphp support=60 pooling=partial
  - sgphp support=60 independent=true
  - poisson
  - varying_poisson
  - exponential
  - wiener_hopf
  - mmel
  - lstm search=true
  - transformer search=true
  - lognormal search=true
