"""Simulated acquisitions: a fluorescent object under speckled light, seen through a scatterer."""

from napari_iclass.simulation.acquisition import Simulation, simulate
from napari_iclass.simulation.bars import BarGroup, bar_groups
from napari_iclass.simulation.scene import Scene
from napari_iclass.simulation.targets import TARGETS

__all__ = ["TARGETS", "BarGroup", "Scene", "Simulation", "bar_groups", "simulate"]
