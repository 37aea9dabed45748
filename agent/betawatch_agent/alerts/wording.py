"""Plain words for what the assessment has short names for."""

FAULTS = {
    None: "is working",
    "silent": "has fallen silent",
    "frozen": "repeats one value, so its readings are not counted",
    "invalid": "reads outside its valid range, so its readings are not counted",
    "sentinel": "sends its error code in place of readings",
}


def metric_in_words(metric: str) -> str:
    match metric.split("."):
        case ["pf", "mean"]:
            return "The mean failure probability"
        case ["pf", quantile]:
            return f"The {quantile[1:].replace('_', '.')}% quantile of the failure probability"
        case ["beta", "predictive" | "mean" as which]:
            return f"The {which} reliability index"
        case ["parameters", name, "mean"]:
            return f"The estimate of {name}"
        case ["forecast", "alerts", *name, "years"]:
            return f"The number of years until {'.'.join(name)} is forecast to fire"
    return f"The figure {metric}"
