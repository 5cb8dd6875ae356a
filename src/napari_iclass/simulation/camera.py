"""The camera: its noise, the faults of real recordings, and what software then does to good frames."""

import io
import math
import zlib

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_iclass.simulation.scene import Scene

NOISE_FREE_PEAK = 1000.0

# Faults are sized in multiples of the mean frame's peak, so that they matter at any exposure.
RAY_STRENGTH = (3.0, 20.0)
HOT_PIXEL_STRENGTH = (0.5, 5.0)
NOISY_PIXEL_STRENGTH = (0.1, 1.0)
LONGEST_RAY = 4
OVEREXPOSURE = 30.0
ROOM_LIGHT = (1.0, 2.0)  # from one side of the frame to the other
GREEN_LIGHT = ((0.15, 1.0), (1.0, 0.3))  # what the red, green and blue filters pass

FRAME_INTERVAL = 0.137  # seconds, on the burnt-in clock


class Camera:
    """Turns light, scaled so that the mean frame peaks at 1, into the frames of a scene."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._peak = NOISE_FREE_PEAK if scene.photons is None else scene.photons
        self.dtype = np.dtype(np.float32 if scene.photons is None else np.uint16)
        self._hot, self._dark_counts = self._faulty_pixels(
            scene.hot_pixels, HOT_PIXEL_STRENGTH, scene.random("hot")
        )
        self._noisy, self._excess_noise = self._faulty_pixels(
            scene.noisy_pixels, NOISY_PIXEL_STRENGTH, scene.random("noisy")
        )
        self._ray_frames = scene.random("rays").integers(scene.frames, size=scene.cosmic_rays)

    def record(self, light: np.ndarray, index: int) -> np.ndarray:
        """Frame `index` of the stack."""
        scene = self._scene
        counts = light * np.float32(self._peak * self._exposure(index))
        if index in scene.flooded_frames:
            counts += self._peak * np.linspace(*ROOM_LIGHT, scene.shape[1])
        if scene.bayer:
            for row, column in np.ndindex(2, 2):
                counts[row::2, column::2] *= GREEN_LIGHT[row][column]
        counts[self._hot] += self._dark_counts
        if scene.photons is not None:
            counts[:] = scene.random("shot", index).poisson(counts)
            noise = scene.random("read", index).standard_normal(scene.shape, dtype=np.float32)
            counts += scene.offset + scene.read_noise * noise
        counts[self._noisy] += scene.random("noisy", index).normal(0, self._excess_noise)
        self._add_rays(counts, index)
        if scene.photons is not None:
            np.rint(counts, out=counts)
        return np.clip(counts, 0, scene.saturation).astype(self.dtype)

    def _exposure(self, index: int) -> float:
        scene = self._scene
        if index in scene.blank_frames:
            return 0.0
        # Log-normal, so that the power stays positive with a mean of 1.
        variance = math.log1p(scene.flicker**2)
        power = scene.random("flicker", index).lognormal(-variance / 2, math.sqrt(variance))
        power *= OVEREXPOSURE if index in scene.overexposed_frames else 1
        return power * (1 - scene.bleaching) ** (index / max(scene.frames - 1, 1))

    def _faulty_pixels(
        self, share: float, strength: tuple[float, float], rng: np.random.Generator
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        pixels = math.prod(self._scene.shape)
        chosen = rng.choice(pixels, round(share * pixels), replace=False)
        return np.unravel_index(chosen, self._scene.shape), self._peak * rng.uniform(*strength, len(chosen))

    def _add_rays(self, counts: np.ndarray, index: int) -> None:
        rng = self._scene.random("rays", index)
        for _ in range(np.count_nonzero(self._ray_frames == index)):
            steps = np.arange(rng.integers(1, LONGEST_RAY + 1))[:, None]
            angle = rng.uniform(0, 2 * np.pi)
            track = rng.integers(counts.shape) + np.rint(steps * [np.sin(angle), np.cos(angle)]).astype(int)
            rows, columns = np.clip(track, 0, np.array(counts.shape) - 1).T
            counts[rows, columns] += self._peak * rng.uniform(*RAY_STRENGTH)


def saved_dtype(scene: Scene, recorded: np.dtype) -> np.dtype:
    if scene.nan_border:
        return np.dtype(np.float32)
    if scene.jpeg_quality:
        return np.dtype(np.uint8)
    return np.dtype(np.int16) if scene.signed else recorded


def saved(scene: Scene, frame: np.ndarray, index: int) -> np.ndarray:
    """Frame `index` as it ends up in the file. `frame` is used up."""
    if scene.counter:
        frame[0, :4] = np.array([index + 1, zlib.crc32(frame.data)], "<u4").view("<u2")
    if scene.stamp:
        frame[_text(f"t={index * FRAME_INTERVAL:06.3f}", scene.stamp, scene.shape)] = scene.saturation
    if scene.dark_subtracted:
        frame -= np.uint16(scene.dark_subtracted)
    if scene.jpeg_quality:
        file = io.BytesIO()
        picture = Image.fromarray(np.minimum(frame, 255).astype(np.uint8))
        picture.save(file, "JPEG", quality=scene.jpeg_quality)
        frame = np.array(Image.open(file))
    elif scene.signed:
        frame = frame.view(np.int16)
    if scene.nan_border:
        down, across = scene.random("software", index).integers(-scene.nan_border, scene.nan_border + 1, 2)
        frame = frame.astype(np.float32)
        frame[slice(down) if down >= 0 else slice(down, None)] = np.nan
        frame[:, slice(across) if across >= 0 else slice(across, None)] = np.nan
    return frame


def _text(text: str, height: int, shape: tuple[int, int]) -> np.ndarray:
    """A mask of the frame's shape."""
    font = ImageFont.load_default()
    _, _, right, bottom = (int(edge) for edge in font.getbbox(text))
    line = Image.new("1", (right, bottom))
    ImageDraw.Draw(line).text((0, 0), text, fill=1, font=font)
    page = Image.new("1", shape[::-1])
    page.paste(line.resize((max(right * height // bottom, 1), height), Image.Resampling.NEAREST))
    return np.array(page)
