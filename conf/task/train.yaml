_target_: diffura.tasks.train.train
