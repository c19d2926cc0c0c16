# @package _global_
# The Eb/N0 for PUPE 0.05 against the load: 100 bits in 30000 real uses. It takes hours.
defaults:
  - override /scheme: odma
  - override /task: required_ebn0

users: [25, 50, 100, 150, 200, 250, 300]
ebn0_db: 1.0
frames: 60
plot:
  x: users
curves:
  ODMA: [scheme=odma]
  ODMA, equal powers: [scheme=odma, "scheme.powers_db=[0]"]
  SKP: [scheme=skp]
  ODMA with polar codes: [scheme=odma_polar]
