"""How restic is told the repository and its secrets. None of them goes into an argument."""

import os
import re
import shlex
from urllib.parse import quote

from scheduler.config.model import Location
from scheduler.config.trust import require_root_only
from scheduler.errors import BackupdError
from scheduler.rsync.ssh import destination_of, make_ssh_args
from scheduler.text import printable

# These would lead restic to another repository, or to another password, than the config names.
_OVERRULED = re.compile("RESTIC_(REPOSITORY|PASSWORD|FROM_|KEY_HINT|CACHE_DIR|PROGRESS_FPS)")
_SECRET_NAME = re.compile("KEY|SECRET|PASS|TOKEN|SAS|CREDENTIAL|PROXY|AUTH", re.IGNORECASE)
_S3_LOGIN = re.compile("AWS_(ACCESS_KEY|PROFILE|SHARED_CRED|WEB_IDENTITY|CONTAINER_CRED)|MINIO_|RESTIC_AWS_")
_SHORTEST_SECRET = 4  # Hiding a shorter one would garble every message, and give it away by that.
# restic splits its options at commas and quotes, so the command itself travels in a variable.
_SSH_OPTION = "sftp.command=sh -c 'set -f; IFS=; eval exec $BACKUPD_SSH'"


class Environment:
    def __init__(self, location: Location) -> None:
        """Raises BackupdError if a file that the config names cannot be used."""
        assert location.restic is not None
        if location.password_file is None:
            raise BackupdError(f"{location} needs a password", "name its file with --password-file")
        password = _read_text(location.password_file, "password_file").strip()
        if not password:
            raise BackupdError(f"the password_file {printable(location.password_file)} is empty")
        given = _read_variables(location.env_file) if location.env_file else {}
        # Without keys, restic would go on to ask a cloud's metadata service for some.
        if location.path.startswith("s3:") and not any(map(_S3_LOGIN.match, os.environ | given)):
            raise BackupdError(f"{location} needs AWS_ACCESS_KEY_ID", "set it in the env_file, or --env-file")
        self.variables = {
            name: value for name, value in (os.environ | given).items() if not _OVERRULED.match(name)
        } | {
            "RESTIC_REPOSITORY": _with_login(location.restic, given),
            "RESTIC_PASSWORD_FILE": location.password_file,
            "TZ": "UTC",  # restic reads --time in the local zone.
        }
        self.files = list(filter(None, (location.password_file, location.env_file)))
        self.options = [f"--option={option}" for option in location.restic_options]
        if location.transport == "ssh" and not any("sftp." in option for option in self.options):
            ssh = [*make_ssh_args(location), "-s", "--", destination_of(location), "sftp"]
            self.variables["BACKUPD_SSH"] = shlex.join(ssh)
            self.options.append(f"--option={_SSH_OPTION}")
        secrets = [password, *(value for name, value in given.items() if _SECRET_NAME.search(name))]
        spellings = {form for secret in secrets for form in (secret, _for_url(secret))}
        self._secrets = sorted((one for one in spellings if len(one) >= _SHORTEST_SECRET), key=len)

    def without_secrets(self, text: str) -> str:
        for secret in reversed(self._secrets):
            text = text.replace(secret, "***")
        return re.sub(r"://[^/\s]*@", "://", text)


def _read_text(path: str, key: str) -> str:
    try:
        with open(path, encoding="utf-8-sig", errors="surrogateescape") as file:
            return file.read()
    except OSError as error:
        raise BackupdError(f"cannot read the {key} {printable(path)}: {error.strerror}") from error


def _read_variables(path: str) -> dict[str, str]:
    """Lines of NAME=value, as systemd and a shell both take them. Nothing is expanded."""
    if os.geteuid() == 0 and os.path.exists(path):
        require_root_only(path)  # A variable can make restic run any program.
    variables = {}
    for number, line in enumerate(map(str.strip, _read_text(path, "env_file").splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        match = re.fullmatch(r"""(?:export\s+)?([A-Za-z_]\w*)\s*=\s*(["']?)([^\0]*)\2""", line)
        if not match:
            raise BackupdError(f"line {number} of the env_file {printable(path)} is not NAME=value")
        variables[match[1]] = match[3]
    return variables


def _with_login(repository: str, given: dict[str, str]) -> str:
    """Before 0.16.1, restic takes a REST server's login only from the address."""
    scheme, separator, address = repository.partition("://")
    if not scheme.startswith("rest:") or "RESTIC_REST_USERNAME" not in given:
        return repository
    login = (_for_url(given.get(f"RESTIC_REST_{part}", "")) for part in ("USERNAME", "PASSWORD"))
    return f"{scheme}{separator}{':'.join(login)}@{address}"


def _for_url(text: str) -> str:
    return quote(os.fsencode(text), safe="")
