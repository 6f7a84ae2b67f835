"""`score.py NAME FOLDER` prints, as JSON, the true error of a run against the problem's oracle."""

import json
import sys

import oracles
import torch

import khcli


def score(name: str, folder: str) -> dict[str, float | str]:
    x, _, own_error = oracles.truth(name)
    with torch.no_grad():
        values = khcli.load(folder)(torch.from_numpy(x))
    errors, of_variation = oracles.errors(name, values.numpy())
    return {
        "rel_l2": errors.max(),
        "rel_l2_variation": of_variation.max(),
        "by_field": ", ".join(f"{error:.1e}" for error in errors),
        "oracle_error": own_error,
    }


if __name__ == "__main__":
    print(json.dumps(score(*sys.argv[1:])))
