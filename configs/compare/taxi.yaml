# Taxi pick-ups from Shchur et al., a sequence for each day. Give taxi.jsonl as FILE.
version: 1
unit: hour
split: train
validation_split: val
test_split: test
models:
  - sgphp auto=true
  - sgphp
  - poisson
  - varying_poisson
  - exponential
  - wiener_hopf
  - mmel
  - lstm search=true
  - transformer search=true
  - lognormal search=true
