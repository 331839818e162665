"""Execute the notebooks, and fail if any cell raises or writes to stderr.

python notebooks/run.py [--write] [NOTEBOOK ...]
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

HERE = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(notebook: nbformat.NotebookNode) -> list[str]:
    """Run it in place, and return what went wrong."""
    sockets = tempfile.TemporaryDirectory()
    # The default transport opens unencrypted TCP ports, and the kernel warns of it.
    local = {"transport": "ipc", "ip": f"{sockets.name}/kernel"} if os.name == "posix" else {}
    client = NotebookClient(
        notebook,
        config=Config({"KernelManager": local}),
        timeout=300,
        record_timing=False,
        coalesce_streams=True,
        # From the root, `import trjax` finds this checkout, installed or not.
        resources={"metadata": {"path": HERE.parent}},
    )
    # nbclient's stand-in for an output widget writes to the channel that it is polling, and can
    # then miss the kernel's reply for good. Without it, a widget's outputs go to its cell.
    client.comm_open_handlers.clear()
    try:
        with sockets:
            client.execute()
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return [str(error)]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    errors = [f"{o['ename']}: {o['evalue']}" for o in outputs if o["output_type"] == "error"]
    return errors + [o["text"] for o in outputs if o.get("name") == "stderr"]


def strip(notebook: nbformat.NotebookNode) -> None:
    """Drop what belongs to this machine, and widgets, which show nothing without a kernel."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.clear()
        if cell.cell_type == "code":
            cell.outputs = [o for o in cell.outputs if WIDGET not in o.get("data", {})]


def main() -> int:
    parser = argparse.ArgumentParser(description="Execute the notebooks, and fail on any error.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all of them")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    options = parser.parse_args()
    # A backend chosen for the shell would keep the pictures out of the notebooks.
    os.environ.pop("MPLBACKEND", None)
    failed = False
    for path in options.notebooks or sorted(HERE.glob("*.ipynb")):
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        problems = execute(notebook)
        verdict = "FAILED" if problems else "ok"
        print(f"{path.name}: {verdict} in {time.perf_counter() - start:.0f} s", flush=True)
        for problem in problems:
            print(problem, file=sys.stderr)
        failed |= bool(problems)
        if options.write and not problems:
            strip(notebook)
            nbformat.write(notebook, path)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
