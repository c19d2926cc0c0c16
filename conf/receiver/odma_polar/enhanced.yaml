# A variance for each position, and a second look at each word.
defaults: [paper, _self_]

local_noise: 0.9
recheck: true
