"""Stable-Baselines3 draws from the global generators of torch, NumPy and Python. This lends them to it."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seed the generators and use one thread, which makes results repeatable; afterwards put everything back."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    threads = torch.get_num_threads()
    words = np.random.SeedSequence(seed).generate_state(3).tolist()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        try:
            random.seed(words[0])
            np.random.seed(words[1])  # noqa: NPY002
            torch.manual_seed(words[2])
            torch.set_num_threads(1)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
            torch.set_num_threads(threads)
