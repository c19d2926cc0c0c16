_target_: diffura.schemes.tanner.EnhancedReceiver
order: 5 # the most messages that are fitted jointly to a slot, once the linear filters stall
steps: 100 # at most; a frame ends when nothing more turns up
threshold: 10.0 # the evidence that a message needs in each of its slots: about a squared z-score
sharpness: 2.0 # of the filters' soft signs; a number, or one for each iteration
correction: 0.7 # the weight of their Newton term; likewise
search:
  _target_: diffura.schemes.tanner.Search
  starts: 32 # filters tried on each slot in a step
  iterations: 8 # of each filter
  combine: true # decide each guess from all its copies
  flips: 3 # unsure symbols of a combined guess that are tried both ways
  patience: 3 # fruitless steps in a row that end a frame
