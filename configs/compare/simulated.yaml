# 200 simulated sequences on [0, 100]. Give a file with the columns sequence and time as FILE.
version: 1
time: [time]
sequence: sequence
start: 0
end: 100
validation: 30
holdout: 70
models:
  - sgphp auto=true
  - sgphp
  - poisson
  - lstm search=true
  - transformer search=true
  - lognormal search=true
