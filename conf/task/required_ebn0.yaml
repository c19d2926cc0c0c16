_target_: diffura.tasks.required_ebn0.required_ebn0
target: 0.05
metric: pupe # or total_error: misses plus false alarms
step_db: 0.25 # the grid that is simulated; the result is interpolated
span_db: 20 # how far from ebn0_db the search goes
