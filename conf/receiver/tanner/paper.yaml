_target_: diffura.schemes.tanner.PeelingReceiver
order: 3 # decoder 1, 2 or 3: the most messages that are fitted to a slot
# τ_E over its mean on noise, 2(M + 1)Na, so the paper's 1136 is 2. A number, a list with one for
# each step, or {zeroton: ..., singleton: ..., doubleton: ..., tripleton: ...} with one for each test.
threshold: 2.0
per_test: false # train the four tests' thresholds apart
steps: 1 # a step peels until no slot passes; more steps can try other thresholds
statistics: false # judge each message on several statistics, by a learned function; untrained, no change
additions:
  _target_: diffura.schemes.tanner.Additions
  restarts: 10 # of the k-means
  budget: 10 # subtractions a slot, after which a frame ends
  cap_list: true # list only the `users` messages with the strongest channels
  check_pattern: false # a message must be sent in the slot that it was found in
  refits: 0 # sweeps that estimate the channels of 2 or 3 messages again; 1 mends the loss with many antennas
  by_word: false # check_pattern drops only the messages that fail it, and not their whole fit
