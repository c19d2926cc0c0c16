_target_: diffura.codebooks.DFTCodebook
seed: 0
