_target_: diffura.codebooks.GaussianCodebook
seed: 0
trainable: false
