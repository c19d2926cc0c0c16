_target_: diffura.tasks.evaluate.evaluate
replay: null # the index of one frame to decode again and show in full
against: null # a curve's label, or a list: the others' paired differences from it
