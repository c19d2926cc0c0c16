_target_: aloha.AlohaReceiver
occupied: 0.8
collided: 1.2
