"""Run the notebooks in this interpreter, and fail if a cell does.

Usage: `python notebooks/run.py [--write] [NAME ...]`
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
SECONDS_PER_CELL = 600


def kernel(scratch):
    """A kernel in this interpreter, whatever others are installed. On Unix it opens no port."""
    sockets = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{scratch}/kernel"}
    native_only = KernelSpecManager(kernel_dirs=[])
    return AsyncKernelManager(kernel_name="python3", kernel_spec_manager=native_only, **sockets)


def execute(path):
    """The notebook with fresh outputs."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        NotebookClient(
            notebook,
            km=kernel(scratch),
            timeout=SECONDS_PER_CELL,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": path.parent}},
        ).execute(cleanup_kc=True)
    return notebook


def passes(path, write):
    start = time.perf_counter()
    try:
        notebook = execute(path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"{path.name}: FAILED\n{error}", file=sys.stderr)
        return False
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                print(f"{path.name}, cell {cell.execution_count}: {output.text}", file=sys.stderr)
    if write:
        nbformat.write(notebook, path)
    print(f"{path.name}: passed in {time.perf_counter() - start:.0f} s", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="a path, or part of a name; by default all")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    options = parser.parse_args()

    paths = []
    for name in options.names or [""]:
        matches = [path for path in sorted(FOLDER.glob("*.ipynb")) if name in path.name]
        paths += [Path(name)] if Path(name).is_file() else matches
        if not (matches or Path(name).is_file()):
            parser.error(f"no notebook matches {name!r}")
    results = [passes(path, options.write) for path in dict.fromkeys(paths)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
