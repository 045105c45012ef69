# Vancouver's crimes: summer against autumn, with spring to choose settings on.
# Give the Vancouver Police Department's file as FILE.
version: 1
time: [YEAR, MONTH, DAY, HOUR, MINUTE]
exclude: {TYPE: [Offence Against a Person, Homicide]}  # Their times are withheld.
unit: day
since: 2023-06-01
until: 2023-08-31
validation_dates: [2023-03-01, 2023-05-31]
test_dates: [2023-09-01, 2023-11-30]
models:
  - sgphp auto=true
  - sgphp
  - sgphp period=7 support=1
  # The set-up of Zhou et al.
  - sgphp window=92 support=6 baseline_num_inducing=10 trigger_num_inducing=10
  - poisson
  - varying_poisson period=7
  - exponential
  - wiener_hopf
  - mmel
  - lstm period=7 search=true
  - lstm period=1 search=true
  - transformer period=7 search=true
  - transformer period=1 search=true
  - lognormal period=7 search=true
  - lognormal period=1 search=true
