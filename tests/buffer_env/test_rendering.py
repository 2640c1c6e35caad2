import copy
import sys

import gymnasium as gym
import numpy as np
import pygame
import pytest
from serial_lines import serial

from buffer_env import InputError, load_line
from buffer_env.env import BufferLineEnv
from buffer_env.interface.base import METADATA
from buffer_env.interface.rendering import Scene, render


def picture(line, state=None, action=None):
    env = BufferLineEnv(line, render_mode="rgb_array")
    env.reset(seed=0, options={"state": state})
    if action is not None:
        env.step(action)
    return env.render()


@pytest.mark.parametrize(
    "line", ["workshop", "plant", serial(1, 1), serial(5, 2, 250_000, crews=2)]
)
def test_every_entry_of_the_state_shows_in_frames_of_one_even_size(line):
    layout = BufferLineEnv(line).layout
    sizes = layout.observation_sizes
    states = {tuple(row) for step in (0, 1, sizes) for row in np.eye(len(sizes), dtype=int) * step}
    states = {layout.locate(np.minimum(state, np.array(sizes) - 1)) for state in states}
    frames = [render(Scene(layout, state, {}), None, 0, "rgb_array") for state in states]
    assert len({frame.tobytes() for frame in frames}) == len(states)
    [(height, width, _)] = {frame.shape for frame in frames}
    assert height % 2 == width % 2 == 0


def test_a_pause_and_a_wait_have_their_own_colours():
    def shows(frame, colour):
        return (frame == list(bytes.fromhex(colour))).all(axis=2).any()

    line = serial(1, 1, can_pause=True, crews=1)
    frames = picture(line), picture(line, [4]), picture(line, action=0b10)
    assert [shows(frame, "d55e00") for frame in frames] == [False, True, False]
    assert [shows(frame, "f7edb0") for frame in frames] == [False, False, True]


def test_a_name_is_drawn_in_its_letters_or_else_by_number():
    def named(name):
        line = serial(1, 1).to_dict()
        line["stages"][0]["name"] = name
        return picture(load_line(line)).tobytes()

    assert len(set(map(named, ["Fräse", "Fröse", "печь", "пила", "stage 1"]))) == 5
    assert named("旋盤") == named("stage 1")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("make", "action"), [(gym.make, 24), (gym.make_vec, [24])])
def test_the_window_shows_each_period_unasked(make, action, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setitem(METADATA, "render_fps", 1000)

    def window():
        return pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)

    env = make("BufferLine-v0", render_mode="human")
    env.reset(seed=0)
    assert np.array_equal(window(), picture("paper"))
    twin = copy.deepcopy(env)  # Kept, because Gymnasium 1.1 closes a vector that is dropped.
    twin.step(action)
    assert np.array_equal(window(), picture("paper", action=24))
    assert env.render() in (None, (None,))
    env.close()
    assert not pygame.display.get_init()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygame", None)
    with pytest.raises(InputError, match=r'pip install "\.\[render\]"'):
        BufferLineEnv(render_mode="human")
