_target_: diffura.tasks.analyse.analyse
only: null # names under analyses; by default all
