"""Processes that meet through a file and talk on loopback."""

import os
import sys
from datetime import timedelta

import torch
import torch.distributed as dist


def join_group(rank, folder, size=2, backend="gloo"):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    if backend == "nccl":
        torch.cuda.set_device(rank)
    store = (folder / "store").as_uri()
    dist.init_process_group(backend, store, timedelta(seconds=120), world_size=size, rank=rank)
