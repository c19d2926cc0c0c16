_target_: diffura.codebooks.FileCodebook
path: null # a .npy, .npz or .mat file, or FILE:variable
trainable: false
