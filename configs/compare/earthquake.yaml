# EasyTPP's earthquakes, of 7 types. Give train.csv as FILE, dev.csv as --validation-files and
# test.csv as --test-files.
version: 1
time: [time_since_start]
sequence: seq_idx
types: type_event
convention: easytpp
baseline: constant
lag_scale: log
supports: [2, 10, 50]
models:
  - sgphp
  - poisson
  - exponential
  - lstm
  - transformer
  - lognormal
