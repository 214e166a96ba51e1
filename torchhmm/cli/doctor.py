"""`torchhmm doctor`"""

from typing import TYPE_CHECKING, Annotated

import typer

from torchhmm.cli.common import models, terminal

if TYPE_CHECKING:
    import torch

    from torchhmm.ops.backend import Backend


def run(
    device: Annotated[
        str | None, typer.Option(help="Such as cpu, cuda or cuda:1. By default a GPU, if there is one.")
    ] = None,
) -> None:
    """Check a device's kernels, and time it beside the CPU. Takes about a minute."""
    import torch

    from torchhmm.doctor import setup

    device = device or setup.best_device()
    models.check_device(device)
    # With its index, as a tensor has it.
    chosen = torch.empty(0, device=device).device
    _print_table(["", ""], [list(fact) for fact in setup.describe(chosen).items()], text_columns=2)
    are_kernels_right = _report_kernels(chosen)
    are_answers_right = _report_timings(chosen)
    if not (are_kernels_right and are_answers_right):
        terminal.say("torchhmm: something above is wrong; please report this output, and use --backend torch meanwhile")
        raise typer.Exit(1)
    print("All is well.")


def _report_kernels(device: "torch.device") -> bool:
    from torchhmm.doctor import kernels

    if (reason := kernels.why_no_kernels(device)) is not None:
        print(f"No kernels to check: {reason}.\n")
        return True
    terminal.say("Checking the kernels. Their first use compiles them.")
    findings = list(kernels.check_kernels(device))
    rows = [[kernel, "agrees" if fault is None else f"FAILS: {fault}"] for kernel, fault in findings]
    _print_table(["kernel", "against the torch path"], rows, text_columns=2)
    return all(finding.fault is None for finding in findings)


def _report_timings(device: "torch.device") -> bool:
    import torch

    from torchhmm.doctor.timings import time_tasks

    terminal.say("Timing.")
    settings: list[tuple[torch.device, Backend]] = [(torch.device("cpu"), "auto")]
    if device.type != "cpu":
        settings.append((device, "auto"))
    rows = []
    timings = list(time_tasks(settings))
    for work, seconds, agrees in timings:
        comparison = [f"{seconds[0] / seconds[1]:.2f}", "same" if agrees else "DIFFERENT"] if seconds[1:] else []
        rows.append([work, *(f"{1000 * taken:,.2f}" for taken in seconds), *comparison])
    headings = ["milliseconds", "cpu"] + ([] if device.type == "cpu" else [str(device), "speed-up", "answers"])
    _print_table(headings, rows, text_columns=1)
    return all(timing.agrees for timing in timings)


def _print_table(headings: list[str], rows: list[list[str]], text_columns: int) -> None:
    terminal.console().print(terminal.table(headings, rows, text_columns))
    print(flush=True)
