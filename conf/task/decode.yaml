# users and ebn0_db count only if the command gives them; otherwise they are estimated.
_target_: diffura.tasks.decode.decode
gain: null # the recording's scale against task=transmit's; by default estimated
axes: null # such as [uses,antennas,frames], where the lengths of the axes do not tell
