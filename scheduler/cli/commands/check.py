from dataclasses import asdict

import click

from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json, styled
from scheduler.monitoring.checkup import Finding, check_job, check_pattern_files
from scheduler.monitoring.outlook import advice_on_max_backups
from scheduler.text import printable

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red"}


@click.command(epilog="\b\nExamples:\n  backupd check\n  backupd -c new.yaml check --config-only")
@click.option("--config-only", is_flag=True, help="Do not probe rsync, the sources or the devices.")
@json_option
def command(config_only: bool, as_json: bool) -> None:
    """Validate the config; probe rsync, sources and devices."""
    job = load_job()
    job.ignore_damaged_state()
    findings = [Finding("config", "ok", job.config.path), Finding("policy", "ok", job.planner.describe())]
    findings += (Finding("policy", "warning", note) for note in job.planner.notes(job.history(), job.clock()))
    findings += (Finding("max_backups", "ok", advice) for advice in advice_on_max_backups(job))
    findings += check_pattern_files(job)
    if not config_only:
        findings += check_job(job)
    has_passed = all(finding.result != "failed" for finding in findings)
    if as_json:
        print_json({"ok": has_passed, "findings": list(map(asdict, findings))})
    for finding in () if as_json else findings:
        result = styled(finding.result.ljust(8), _COLOURS[finding.result])
        click.echo(result + printable(f"{finding.subject}: {finding.message}"))
        if finding.hint:
            click.echo(" " * 10 + printable(finding.hint))
    raise SystemExit(0 if has_passed else 1)
