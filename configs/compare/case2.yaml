# Case 2 of Zhou et al.: their Table 1 and Figure 1, pooled and as the average of single fits.
version: 1
case: 2
case_sequences: 320  # 100 to train on
validation: 20
holdout: 200
window: 100
support: 6
models:
  - sgphp
  - sgphp inference=em
  - sgphp pooling=partial
  - sgphp independent=true
  - sgphp independent=true inference=em
  - exponential
  - wiener_hopf support=6
  - mmel support=6
  - lstm search=true
  - lognormal search=true
