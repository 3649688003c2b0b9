"""Make the stored states and reference values again, or only those named: python states/regenerate.py [NAME...]"""

import json
import sys

from catalogue import FOLDER, RECIPES, measure, references, sizes, store

found = references()
for name in sys.argv[1:] or RECIPES:
    for n in sizes(name):
        if RECIPES[name].is_stored:
            store(name, n, RECIPES[name].make(n))
        values = {key: value and float(f"{value:.10g}") for key, value in measure(name, n).items()}
        found[f"{name}-{n}"] = values
        print(f"{name:17}{n:3} sites  energy {values['energy']}  exact {values['exact_energy']}", flush=True)
keys = [f"{name}-{n}" for name in RECIPES for n in sizes(name)]
rows = [f"  {json.dumps(key)}: {json.dumps(found[key])}" for key in keys]
(FOLDER / "references.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
