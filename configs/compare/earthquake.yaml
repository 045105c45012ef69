# EasyTPP's earthquakes, of 7 types. Give train.csv as FILE, dev.csv as --validation-files and
# test.csv as --test-files.
version: 1
time: [time_since_start]
sequence: seq_idx
types: type_event
convention: easytpp
models:
  - sgphp auto=true
  - sgphp
  - poisson
  - exponential
  - lstm search=true
  - transformer search=true
  - lognormal search=true
