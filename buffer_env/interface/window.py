"""The window of `render_mode="human"`. It needs the extra `render`.

Pygame has one window for a process, so an environment holds none of it, and can still be copied.
"""

import functools
import sys
from typing import Any

from PIL import Image


def show(frame: Any, title: str, frames_per_second: float) -> None:
    """Show a picture (H, W, 3) once the last one has had its time, shrunk to fit the screen."""
    import pygame

    pygame.display.init()
    picture = Image.fromarray(frame)
    picture.thumbnail(pygame.display.get_desktop_sizes()[0])
    window = pygame.display.get_surface()
    if window is None or window.get_size() != picture.size:
        window = pygame.display.set_mode(picture.size)
    pygame.display.set_caption("".join(filter(str.isprintable, title)))
    window.blit(pygame.image.frombytes(picture.tobytes(), picture.size, "RGB"), (0, 0))
    pygame.event.pump()
    _clock().tick(frames_per_second)
    pygame.display.flip()


def close() -> None:
    """Close the window, if there is one."""
    if pygame := sys.modules.get("pygame"):
        pygame.display.quit()
        _clock.cache_clear()


@functools.cache
def _clock() -> Any:
    import pygame

    return pygame.time.Clock()
