_target_: diffura.tasks.plot.plot
