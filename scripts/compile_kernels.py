"""Compiles every GPU kernel for several GPUs, which needs none of them, and fails if one spills registers."""

import argparse
import inspect
import os
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

# Triton reads this as it is imported, and what it interprets it cannot compile.
os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from timing import print_heading, print_row
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from torchhmm.ops.kernels import gpu

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def launches_of_self_checks():
    """Each launch that a self-check makes, with a name for it. The kernels are not run."""
    launches = []
    # The kernels' modules take `launch` from here as they are imported.
    gpu.launch = lambda kernel, programs, warps, **arguments: launches.append((kernel, warps, arguments))
    from torchhmm.ops.self_checks import SELF_CHECKS

    # This fills new memory with fixed values, under which no check stops before its last launch.
    torch.use_deterministic_algorithms(True)
    for check in SELF_CHECKS:
        for variant in check.variants:
            with suppress(AssertionError):
                check.compare(torch.device("cpu"), *variant)
            if not launches:
                raise RuntimeError(f"the check of {check.name} launches nothing")
            for kernel, warps, arguments in launches:
                yield f"{check.name}: `{kernel.__name__}` {variant}".replace("torch.", ""), kernel, warps, arguments
            launches.clear()


def compile_for(target, kernel, warps, arguments):
    signature, constants = {}, {}
    for name, parameter in inspect.signature(kernel.fn).parameters.items():
        if parameter.annotation is triton.language.constexpr:
            signature[name], constants[name] = "constexpr", arguments[name]
        elif isinstance(arguments[name], torch.Tensor):
            signature[name] = mangle_type(arguments[name])
        elif parameter.annotation is triton.language.int64:
            signature[name] = "i64"
        else:
            raise TypeError(f"{kernel.__name__}: {name} must be a tl.int64, so that no offset overflows")
    options = gpu.compiler_options(warps, is_nvidia=target.backend == "cuda")
    return triton.compile(ASTSource(kernel, signature, constants), target=target, options=options)


def registers_and_spills(compiled):
    """The registers of a lane, and the bytes that did not fit in them."""
    if "amdgcn" in compiled.asm:
        text = compiled.asm["amdgcn"]
        patterns = (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    else:
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary]
            text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        patterns = (r"REG:(\d+)", r"STACK:(\d+)")
    return tuple(int(re.search(pattern, text)[1]) for pattern in patterns)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    targets = parser.parse_args().targets
    print_heading("registers (bytes spilt)", *targets)
    spilt = 0
    for name, *launch in launches_of_self_checks():
        usage = [registers_and_spills(compile_for(TARGETS[target], *launch)) for target in targets]
        print_row(name, *(f"{registers} ({spills})" for registers, spills in usage))
        spilt += sum(spills for _, spills in usage)
    sys.exit("some kernel spills registers" if spilt else 0)


if __name__ == "__main__":
    main()
