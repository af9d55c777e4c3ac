"""The main job: its file, its steps, saved fits and outputs."""
