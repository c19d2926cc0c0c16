# @package _global_
# Fig. 11: errors against the frame's length L; the paper's axis is the rate 96 / L.
# 13 dB is the paper's 10 dB; errors begin near the lower level, which the paper has no match for.
defaults:
  - override /scheme: cs_ldpc

seed: 20
ebn0_db: [-8, 13]
frames: 30
max_errors: 120
plot:
  title: "CS-LDPC, Fig. 11: errors against the frame's length"
  x: channel_uses
  y: [total_error]
curves:
  Joint-BPSK:
    - [scheme.channel_uses=400]
    - [ebn0_db=-8, frames=30, max_errors=null]
    - [ebn0_db=13, frames=60]
  Joint-QPSK:
    - [scheme.modulation=qpsk, scheme.channel_uses=400]
    - [scheme.modulation=qpsk, ebn0_db=-8, frames=30]
    - [scheme.modulation=qpsk, ebn0_db=13, frames=60]
  # With equal power a symbol, QPSK's fewer symbols leave more of the energy to the preamble.
  Joint-QPSK, with BPSK's power split:
    - [scheme.modulation=qpsk, scheme.power_split=0.3731, scheme.channel_uses=400, ebn0_db=-8]
    - [scheme.modulation=qpsk, scheme.power_split=0.3731, ebn0_db=-8, frames=30]
  No-SIC:
    - [receiver=no_sic, scheme.channel_uses=400]
    - [receiver=no_sic, ebn0_db=-8, frames=16]
    - [receiver=no_sic, ebn0_db=13, frames=30]
  No-colli-avoid:
    - [receiver=no_colli_avoid, scheme.channel_uses=400]
    - [receiver=no_colli_avoid, ebn0_db=-8, frames=16]
    - [receiver=no_colli_avoid, ebn0_db=13, frames=60]
  CB-ML:
    - [scheme=ccs, ebn0_db=13, scheme.allocation=cs_ldpc_12, frames=3, max_errors=null]
    - [scheme=ccs, ebn0_db=13, scheme.allocation=cs_ldpc_13, frames=3, max_errors=null]
    - [scheme=ccs, ebn0_db=13, scheme.allocation=cs_ldpc_14, frames=3, max_errors=null]
    - [scheme=ccs, ebn0_db=13, scheme.allocation=cs_ldpc_15, frames=10]
    - [scheme=ccs, ebn0_db=13, frames=20]
    - [scheme=ccs, ebn0_db=13, scheme.allocation=cs_ldpc_17, frames=10]
