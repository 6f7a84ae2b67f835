"""The closing table of one run."""

from typing import Any

from khcli.reports.tables import Table, count, duration

ERRORS = {
    "rel_l2": "relative L2 error",
    "rel_l2_min": "lowest error seen",
    "rel_l2_variation": "error relative to the variation",
    "held_out_rel_l2": "error on held-out data",
}


def summarise(result: dict[str, Any]) -> Table:
    """A table of what result.json says. A run that stopped early lacks some of its fields."""
    known = {key: value for key, value in result.items() if value is not None}
    rows = [["status", known["status"]]]
    if sizes := [f"{key}={known[key]}" for key in ("p", "hd", "hw", "gd", "gw") if key in known]:
        rows.append(["network", " ".join(sizes)])
    if "params" in known:
        rows.append(["parameters", count(known["params"])])
    rows += [[key, str(known[key])] for key in ("seed", "steps") if key in known]
    for stage in known.get("stages", []):
        text = f"{stage['steps']} steps in {duration(stage['seconds'])}"
        reason = f"; {stage['stopped']}" if stage.get("stopped") else ""
        rows.append([f"stage {stage['optimizer']}", text + reason])
    if known.get("train_seconds") and "seconds_per_step" in known:
        pace = f"{1000 * known['seconds_per_step']:,.1f} ms a step"
        rows.append(["training time", f"{duration(known['train_seconds'])}, {pace}"])
    if "rel_l2" not in known and known["status"] == "finished":
        rows.append([ERRORS["rel_l2"], "error unknown: the problem has no exact or reference"])
    rows += [[label, f"{known[key]:.2e}"] for key, label in ERRORS.items() if key in known]
    for term, residual in known.get("residuals", {}).items():
        value = "not finite" if residual is None else f"{residual:.2e}"
        rows.append([f"relative residual: {term}", value])
    notes = [f"Warning: {warning}" for warning in known.get("warnings", [])]
    title = f"{known['model']} on {known['problem']}, recipe={known['recipe']}"
    return Table(title, ["quantity", "value"], rows, labels=2, notes=notes)
