"""`torchhmm doctor`: prints what the package `torchhmm.doctor` finds out about a device."""

from typing import TYPE_CHECKING, Annotated

import typer

from torchhmm.cli.common import models, terminal

if TYPE_CHECKING:
    import torch

    from torchhmm.doctor.timings import Timing

Device = Annotated[str | None, typer.Option(help="Such as cpu, cuda or cuda:1. By default a GPU, if there is one.")]


def run(device: Device = None) -> None:
    """Check a device's kernels, and time it beside the CPU. Takes about a minute."""
    import torch

    from torchhmm.doctor import environment

    device = device or environment.best_device()
    models.check_device(device)
    # A tensor's device has its index, which torch.device("cuda") lacks.
    indexed_device = torch.empty(0, device=device).device
    facts = environment.describe(indexed_device)
    _print_section(["", ""], [[name, fact] for name, fact in facts.items()], text_columns=2)
    are_kernels_right = _report_kernels(indexed_device)
    are_answers_right = _report_timings(indexed_device)
    if not (are_kernels_right and are_answers_right):
        terminal.say("torchhmm: something above is wrong; please report this output, and use --backend torch meanwhile")
        raise typer.Exit(1)
    print("All is well.")


def _report_kernels(device: "torch.device") -> bool:
    """Returns whether every kernel agrees with the torch path."""
    from torchhmm.doctor import kernels

    reason = kernels.why_no_kernels(device)
    if reason is not None:
        print(f"No kernels to check: {reason}.\n")
        return True
    terminal.say("Checking the kernels. Their first use compiles them.")
    findings = list(kernels.check_kernels(device))
    rows = []
    for finding in findings:
        verdict = "agrees" if finding.fault is None else f"FAILS: {finding.fault}"
        rows.append([finding.kernel, verdict])
    _print_section(["kernel", "against the torch path"], rows, text_columns=2)
    return all(finding.fault is None for finding in findings)


def _report_timings(device: "torch.device") -> bool:
    """Returns whether the device gives the CPU's answers."""
    import torch

    from torchhmm.doctor.timings import time_tasks

    terminal.say("Timing.")
    devices = [torch.device("cpu")]
    headings = ["milliseconds", "cpu"]
    if device.type != "cpu":
        devices.append(device)
        headings += [str(device), "speed-up", "answers"]
    timings = list(time_tasks(devices))
    _print_section(headings, [_timing_row(timing) for timing in timings], text_columns=1)
    return all(timing.agrees for timing in timings)


def _timing_row(timing: "Timing") -> list[str]:
    milliseconds = [f"{1000 * seconds:,.2f}" for seconds in timing.seconds]
    if len(timing.seconds) == 1:
        return [timing.task, *milliseconds]
    cpu_seconds, device_seconds = timing.seconds
    verdict = "same" if timing.agrees else "DIFFERENT"
    return [timing.task, *milliseconds, f"{cpu_seconds / device_seconds:.2f}", verdict]


def _print_section(headings: list[str], rows: terminal.Rows, text_columns: int) -> None:
    terminal.print_table(headings, rows, text_columns=text_columns)
    print(flush=True)
