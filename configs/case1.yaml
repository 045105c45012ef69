# Case 1 of Zhou et al.: mu(t) = 1, and phi(lag) = 0.33 sin(lag) up to a lag of pi.
version: 1
case: 1
case_sequences: 600  # 100 to train on
holdout: 500
window: 100
support: 6
seed: 0
