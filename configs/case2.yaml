# Case 2 of Zhou et al.: mu(t) = sin(2 pi t / 100) + 1,
# and phi(lag) = 0.3 (sin(2 pi lag / 3) + 1) exp(-0.7 lag).
version: 1
case: 2
case_sequences: 600  # 100 to train on
holdout: 500
window: 100
support: 6
seed: 0
