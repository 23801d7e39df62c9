"""What the operator's designs found, in a line or two under the table."""

from feeder_lab._operator_client import Row
from kernelvar._design import DesignReport

_VERDICTS = {
    "explained": "",
    "too-few": " There were too few voltages to rely on the fit.",
    "unexplained": " That does not explain them, so the rules are cautious.",
}


def last_report(designs: list[Row]) -> DesignReport | None:
    """That of the newest published design."""
    reports = [design["report"] for design in designs if design["status"] == "published"]
    return DesignReport.model_validate(reports[-1]) if reports and reports[-1] else None


def loop_summary(report: DesignReport | None) -> Row:
    """The calibration and the certificate as JSON values, None where there is none."""
    summary = dict.fromkeys(("calibration", "certificate"))
    return report.model_dump(mode="json", include=set(summary)) if report else summary


def describe_loop(report: DesignReport | None, inverters: int) -> list[str]:
    if report is None:
        return []
    calibration = "no voltages were read."
    if fit := report.calibration:
        calibration = (
            f"the feeder file missed the voltages by {fit.error_before_pu:.4f} pu and the fitted "
            f"model by {fit.error_after_pu:.4f}; lines that disagree with the file: "
            f"{len(fit.lines)}, sensors: {len(fit.suspect_sensors)}.{_VERDICTS[fit.verdict]}"
        )
    feedback = "no rule takes its own voltage."
    if certificate := report.certificate:
        feedback = (
            f"{certificate.inverters} of {inverters} rules take their own voltage, with a "
            f"certificate that the loop settles at 0 to {certificate.reactance_factor:g} times "
            "the model's reactance."
        )
    return [f"Calibration: {calibration}", f"Feedback: {feedback}"]
