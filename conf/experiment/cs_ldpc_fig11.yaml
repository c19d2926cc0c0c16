# @package _global_
# Fig. 11: errors against the frame's length L; the paper's axis is the rate 96 / L.
# 13 dB is the paper's 10 dB; errors begin near the lower level.
defaults:
  - override /scheme: cs_ldpc

ebn0_db: [-7, 13]
frames: 40
plot:
  x: channel_uses
  y: [total_error]
curves:
  Joint-BPSK:
    - [scheme.channel_uses=400]
    - [scheme.channel_uses=800]
    - [scheme.channel_uses=1200]
    - [scheme.channel_uses=1700]
  Joint-QPSK:
    - [scheme.modulation=qpsk, scheme.channel_uses=400]
    - [scheme.modulation=qpsk, scheme.channel_uses=800]
    - [scheme.modulation=qpsk, scheme.channel_uses=1200]
    - [scheme.modulation=qpsk, scheme.channel_uses=1700]
  No-SIC:
    - [receiver=no_sic, scheme.channel_uses=400]
    - [receiver=no_sic, scheme.channel_uses=800]
    - [receiver=no_sic, scheme.channel_uses=1200]
    - [receiver=no_sic, scheme.channel_uses=1700]
  No-colli-avoid:
    - [receiver=no_colli_avoid, scheme.channel_uses=400]
    - [receiver=no_colli_avoid, scheme.channel_uses=800]
    - [receiver=no_colli_avoid, scheme.channel_uses=1200]
    - [receiver=no_colli_avoid, scheme.channel_uses=1700]
  CB-ML:
    - [scheme=ccs, scheme.allocation=cs_ldpc_12]
    - [scheme=ccs, scheme.allocation=cs_ldpc_13]
    - [scheme=ccs, scheme.allocation=cs_ldpc_14]
    - [scheme=ccs, scheme.allocation=cs_ldpc_15]
    - [scheme=ccs, scheme.allocation=cs_ldpc_16]
    - [scheme=ccs, scheme.allocation=cs_ldpc_17]
