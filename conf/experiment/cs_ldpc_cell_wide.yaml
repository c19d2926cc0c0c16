# @package _global_
# Makes the weights that CS-LDPC's `learned` loads under shadowing. They serve few users too.
defaults:
  - override /scheme: cs_ldpc
  - override /channel: cell
  - override /task: train

train:
  adapt_words:
    default:
      - receiver.detector.steps=16
      - receiver.detector.components=8
      - receiver.detector.covariance=false
      - receiver.detector.adaptive=true
      - receiver.protocol.adaptive=true
      - receiver.steps=8
      - receiver.loss_passes=5
      # All but the Onsager gain, which few users would raise until AMP fails with many.
      - train.parameters=['detector.*.[!o]*',protocol.*,decoder.*]
      - train.tied=all
      - train.users=[2,8,25,50,75,100] # among few, one often dominates, which unsettles AMP
      - train.ebn0_db=[3,20]
      - train.steps=120
      - train.validate_every=120
