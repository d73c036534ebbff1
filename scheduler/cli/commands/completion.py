import click
from click.shell_completion import get_completion_class

_EXAMPLES = """\b
Examples:
  backupd completion bash > ~/.local/share/bash-completion/completions/backupd
  backupd completion zsh > ~/.zfunc/_backupd
  backupd completion fish > ~/.config/fish/completions/backupd.fish"""


@click.command(epilog=_EXAMPLES)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(ctx: click.Context, shell: str) -> None:
    """Print a shell's completion script.

    It completes commands, options and device names.
    """
    completion = get_completion_class(shell)
    assert completion is not None
    click.echo(completion(ctx.find_root().command, {}, "backupd", "_BACKUPD_COMPLETE").source())
