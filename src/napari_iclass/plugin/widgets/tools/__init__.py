"""Tools that go beyond the main job, folded away under the main controls."""
