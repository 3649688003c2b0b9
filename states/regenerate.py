"""Make every stored state and reference value again: python states/regenerate.py"""

import itertools
import json

from catalogue import FOLDER, RECIPES, SIZES, measure, store

references = {}
for (name, recipe), n in itertools.product(RECIPES.items(), SIZES):
    if recipe.is_stored:
        store(name, n, recipe.make(n))
    values = {key: value and float(f"{value:.10g}") for key, value in measure(name, n).items()}
    references[f"{name}-{n}"] = values
    print(f"{name:17}{n:3} sites  energy {values['energy']}  exact {values['exact_energy']}", flush=True)
rows = [f"  {json.dumps(key)}: {json.dumps(values)}" for key, values in references.items()]
(FOLDER / "references.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
