_target_: diffura.codes.SoftLdpc
column_weights: null # repeated over the columns; by default [3]
seed: 0
parity_check: null # or a file with a parity-check matrix of the sizes that the scheme needs
steps: 20 # of sum-product, where a word is decoded anew
