"""Writes one TensorBoard run."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter


class Board(SummaryWriter):
    """A writer that starts from an empty folder, and also takes settings and picture files."""

    def __init__(self, folder: Path) -> None:
        # Events of an interrupted attempt would be drawn over the new ones.
        shutil.rmtree(folder, ignore_errors=True)
        super().__init__(str(folder), flush_secs=10)

    def add_settings(self, trial: str, settings: Mapping[str, object]) -> None:
        """Gives the trial a row in the HParams dashboard."""
        cells = {name: _as_cell(setting) for name, setting in settings.items()}
        # `add_hparams` would declare columns for each run, and the dashboard would then show only the first run's.
        self._get_file_writer().add_summary(hparams_pb(cells, trial_id=trial))

    def add_picture(self, name: str, path: Path) -> None:
        from matplotlib.image import imread

        without_alpha = imread(path)[..., :3]
        self.add_image(name, without_alpha, 0, dataformats="HWC")


def _as_cell(setting: object) -> bool | int | float | str:
    return setting if isinstance(setting, bool | int | float | str) else str(setting)
