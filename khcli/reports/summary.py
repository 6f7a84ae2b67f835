"""The closing table of one run."""

from typing import Any

from khcli.reports.findings import finding_rows, quantity_rows
from khcli.reports.tables import Table, count, duration

ERRORS = {
    "rel_l2": "relative L2 error",
    "rel_l2_min": "lowest error seen",
    "rel_l2_variation": "error relative to the variation",
    "held_out_rel_l2": "error on held-out data",
}
DETAILS = ("rel_l2_min", "rel_l2_fields", "error_estimate_fields", "estimate_method")
MOST_ROUNDS = 6  # that get a row each: the first, and the last ones
MOST_STAGES = 4  # more are added up by optimizer
NO_BOUND = "The estimated error is an estimate, made without the answer. It is no bound."

Rows = list[list[str]]


def summarise(result: dict[str, Any], short: bool = False) -> Table:
    """What result.json says: what was found, how good it is, and then how the run went.

    The `short` table has little of the last. A run that stopped early lacks some of the fields.
    """
    known = {key: value for key, value in result.items() if value is not None}
    rows = quantity_rows(known) + finding_rows(known) + _errors(known, short)
    rows.append(["status", known["status"]])
    rows += [[f"also tried: {each['model']}", _outcome(each)] for each in known.get("tried", [])]
    if known.get("rounds") and "stopped" in known:
        rows.append(["stopped, as", known["stopped"]])
    if known.get("train_seconds") and "seconds_per_step" in known:
        pace = f", {1000 * known['seconds_per_step']:,.1f} ms a step" * (not short)
        rows.append(["training time", duration(known["train_seconds"]) + pace])
    sizes = [f"{key}={known[key]}" for key in ("p", "hd", "hw", "gd", "gw") if known.get(key)]
    if known.get("gw"):
        rows.append(["network", " ".join(sizes)])
    if "params" in known:
        rows.append(["parameters", count(known["params"])])
    if not short:
        rows += _course(known)
    if not short or not {"error_estimate", "rel_l2"} & known.keys():
        for term, residual in known.get("residuals", {}).items():
            rows.append([f"relative residual: {term}", _figure(residual, "not finite")])
    notes = [NO_BOUND] * ("error_estimate" in known)
    notes += [f"Warning: {warning}" for warning in known.get("warnings", [])]
    title = f"{known['model']} on {known['problem']}, recipe={known['recipe']}"
    return Table(title, ["quantity", "value"], rows, labels=2, notes=notes)


def _course(known: dict[str, Any]) -> Rows:
    rows = [["highest degree", str(known["p"])]] if known.get("p") and not known.get("gw") else []
    rows += [[key, str(known[key])] for key in ("rank", "kernels", "seed", "steps") if key in known]
    rows += _stages(known.get("stages", []), known.get("stopped"))
    return rows + _rounds(known.get("rounds", []))


def _outcome(attempt: dict[str, Any]) -> str:
    estimate = _figure(attempt["error_estimate"])
    return f"estimate {estimate} in {duration(attempt['seconds'])}; {attempt['stopped']}"


def _stages(stages: list[dict[str, Any]], stopped: str | None) -> Rows:
    """`stopped` is why the whole run did, which has a row of its own."""
    groups: dict[object, list[dict[str, Any]]] = {}
    for index, stage in enumerate(stages):
        groups.setdefault(stage["optimizer"] if len(stages) > MOST_STAGES else index, []).append(
            stage
        )
    rows = []
    for group in groups.values():
        steps, seconds = (sum(stage[key] for stage in group) for key in ("steps", "seconds"))
        text = f"{steps} step{'s' * (steps != 1)} in {duration(seconds)}"
        if len(group) > 1:
            text += f", over {len(group)} stages"
        elif group[0].get("stopped") not in (None, "", stopped):
            text += f"; {group[0]['stopped']}"
        rows.append([f"stage {group[0]['optimizer']}", text])
    return rows


def _rounds(rounds: list[dict[str, Any]]) -> Rows:
    rows = []
    for number, entry in enumerate(rounds, 1):
        text = f"{count(entry['params'])} parameters, estimate {_figure(entry['error_estimate'])}"
        rows.append([f"round {number}", text + (f"; {entry['action']}" if entry["action"] else "")])
    if len(rows) > MOST_ROUNDS:
        shown = MOST_ROUNDS - 2
        rows[1:-shown] = [[f"rounds 2 to {len(rows) - shown}", "see result.json"]]
    return rows


def _errors(known: dict[str, Any], short: bool) -> Rows:
    rows = []
    if short:
        known = {key: value for key, value in known.items() if key not in DETAILS}
    if "rel_l2" not in known and known["status"] == "finished" and "eigenvalues" not in known:
        rows.append([ERRORS["rel_l2"], "error unknown: no exact or reference"])
    for key, label in ERRORS.items():
        if key in known:
            rows += [[label, _figure(known[key])], *_by_field(known, key, label)]
    if (estimate := known.get("error_estimate")) is not None:
        text = _figure(estimate)
        if "solver_error_estimate" in known:
            text += f", of which the solver's is {_figure(known['solver_error_estimate'])}"
        elif "eigenvalues" in known:
            text += ", of the modes' shapes"
        elif aim := known.get("accuracy"):
            text += f", which {_verdict(known)} accuracy={aim:g}"
        rows += [["estimated error", text], *_by_field(known, "error_estimate", "estimated error")]
        if "estimate_method" in known:
            rows.append(["estimated by", known["estimate_method"]])
    if (check := known.get("last_check")) and not (short and check["passed"]):
        rows.append(["last check", "passed" if check["passed"] else "failed: see the warning"])
    return rows


def _verdict(known: dict[str, Any]) -> str:
    if known["error_estimate"] > known["accuracy"]:
        return "misses"
    is_doubted = not known.get("meets_accuracy", not known.get("warnings"))
    return "the warnings below put in doubt, against" if is_doubted else "meets"


def _by_field(known: dict[str, Any], key: str, label: str) -> Rows:
    fields = known.get(f"{key}_fields", {})
    return [[f"{label}: {name}", _figure(fields[name])] for name in fields if len(fields) > 1]


def _figure(value: float | None, absent: str = "unknown") -> str:
    return absent if value is None else f"{value:.2e}"
