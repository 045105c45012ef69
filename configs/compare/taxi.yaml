# Taxi pick-ups from Shchur et al., a sequence for each day. Give taxi.jsonl as FILE.
version: 1
unit: hour
split: train
validation_split: val
test_split: test
supports: [0.25, 1, 4, 12]
models:
  - sgphp support=4
  - sgphp
  - sgphp levels=true
  - poisson
  - varying_poisson
  - exponential
  - wiener_hopf
  - mmel
  - lstm
  - transformer
  - lognormal
