"""One TensorBoard run."""

import shutil
from pathlib import Path
from typing import Any

from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter


class Board(SummaryWriter):
    def __init__(self, folder: Path) -> None:
        # Events of an interrupted attempt would be drawn over the new ones.
        shutil.rmtree(folder, ignore_errors=True)
        super().__init__(str(folder), flush_secs=10)

    def add_settings(self, trial: str, settings: dict[str, Any]) -> None:
        # `add_hparams` declares each run's own columns, and the dashboard then shows only the first run's.
        plain = {
            key: value if isinstance(value, bool | int | float | str) else str(value) for key, value in settings.items()
        }
        self._get_file_writer().add_summary(hparams_pb(plain, trial_id=trial))

    def add_picture(self, name: str, path: Path) -> None:
        from matplotlib.image import imread

        self.add_image(name, imread(path)[..., :3], 0, dataformats="HWC")
