# @package _global_
task:
  _target_: diffura.tasks.trace.trace
frames: 20
