"""The chores of training: optimisers from configs, schedules, logs, checkpoints and reports."""
