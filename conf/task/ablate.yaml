_target_: diffura.tasks.ablate.ablate
