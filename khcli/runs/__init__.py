"""The run folder: checkpoints, migrations, locks, signals and export."""
