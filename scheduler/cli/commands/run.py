import click

from scheduler.cli.jobs import load_job


@click.command(epilog="\b\nExample:\n  backupd run --json")
@click.option("--json", "as_json", is_flag=True, help="Log one JSON object a line.")
def command(as_json: bool) -> None:
    """Run the daemon in the foreground.

    SIGHUP reloads the config. SIGTERM stops it, in mid-transfer too.
    """
    job = load_job()

    from scheduler.daemon.logs import configure_logging
    from scheduler.daemon.service import Daemon

    configure_logging(as_json)
    Daemon(job).run()
