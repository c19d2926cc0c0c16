_target_: diffura.codes.SoftConvolutional
generators: null # octal, such as [133, 171]; by default the best of the rate, of memory 8 or less
wrap: 3 # how far BCJR starts early, in lengths of the memory
