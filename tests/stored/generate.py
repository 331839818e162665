"""How `release_0_1_0/` was made, by the code of commit b2cb676.

The stored files are never regenerated: they stand for what users have on disk. A later release gets
a folder of its own. With that release's checkout as the working directory, run

    PYTHONPATH=. python path/to/generate.py path/to/new/folder
"""

import json
import pathlib
import pickle
import sys

import cases
import equinox as eqx
import jax
import orbax.checkpoint as ocp

jax.config.update("jax_enable_x64", True)

folder = pathlib.Path(sys.argv[1]).resolve()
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
