_target_: diffura.tasks.transmit.transmit
format: npy # or npz, mat, sigmf
