_target_: diffura.tasks.tune.tune
