"""How `release_0_1_0/` was made by commit b2cb676, and `release_67316b4/` by its commit.

The stored files are never regenerated: they stand for what users have on disk. A later release gets
a folder of its own. Copy `tests/stored/*.py` into that release's checkout, and run there

    python -m tests.stored.generate later_cases path/to/new/folder
"""

import importlib
import json
import pathlib
import pickle
import sys

import equinox as eqx
import jax
import orbax.checkpoint as ocp

jax.config.update("jax_enable_x64", True)

cases = importlib.import_module(f"tests.stored.{sys.argv[1]}")
folder = pathlib.Path(sys.argv[2]).resolve()
folder.mkdir()

lines = [f"{json.dumps(name)}: {json.dumps(item)}" for name, item in cases.interface().items()]
(folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

states = cases.paused()
eqx.tree_serialise_leaves(folder / "states.eqx", states)
(folder / "states.pickle").write_bytes(pickle.dumps(states))
with ocp.StandardCheckpointer() as checkpointer:
    checkpointer.save(folder / "states.orbax", cases.for_orbax(states))
# Only its presence counts, and its text names the folder.
(folder / "states.orbax" / "commit_success.txt").write_text("")

results = {name: call() for name, call in cases.RESULTS.items()}
(folder / "results.pickle").write_bytes(pickle.dumps(results))
(folder / "components.pickle").write_bytes(pickle.dumps(cases.components()))
