_target_: diffura.codes.SoftLdpc
# By default an irregular code at rates up to 1/3, and column weight 3 above.
column_weights: null # repeated over the columns, such as [3]
degrees: null # or fractions of the bits, such as {2: 0.6, 3: 0.3, 8: 0.1}
seed: 0
parity_check: null # or a file with a parity-check matrix of the sizes that the scheme needs
steps: 20 # of sum-product, where a word is decoded anew
