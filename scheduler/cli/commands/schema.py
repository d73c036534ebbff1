"""`backupd schema`."""

import click

from scheduler.cli.output import print_json


@click.command("schema")
def command() -> None:
    """Print the config's JSON Schema, for editors and linters.

    \b
    Example:
      backupd schema > backupd.schema.json
    """
    from scheduler.config.options import json_schema

    print_json(json_schema())
