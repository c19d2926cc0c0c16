_target_: diffura.tasks.evaluate.evaluate
replay: null # the index of one frame to decode again and show in full
