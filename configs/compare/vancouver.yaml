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
period: 7
supports: [0.05, 0.25, 1, 6]
models:
  - sgphp
  - sgphp levels=true
  - sgphp period=1
  - sgphp window=92 support=6
  # The set-up of Zhou et al.
  - sgphp window=92 support=6 baseline_num_inducing=10 trigger_num_inducing=10
  - poisson
  - varying_poisson
  - exponential
  - wiener_hopf
  - mmel
  - lstm
  - transformer
  - lognormal
