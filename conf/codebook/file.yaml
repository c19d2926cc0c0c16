_target_: diffura.codebooks.FileCodebook
path: null # a NumPy, MATLAB, HDF5 or text file, or FILE:variable
trainable: false
