# users and ebn0_db count only if the command gives them; otherwise they are estimated.
_target_: diffura.tasks.decode.decode
gain: null # the recording's scale against task=transmit's; by default estimated
axes: null # such as [uses,antennas,frames], where the lengths of the axes do not tell
start: null # the sample at which the first frame begins; by default searched for
samples: null # how many samples to read from there; by default all
datatype: null # of a raw file, such as ci16, cu8 or cf64; by default its suffix's, or else cf32
