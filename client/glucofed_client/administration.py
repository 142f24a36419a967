"""What the `glucofed site` commands for tokens, the access log and erasure do, for Python."""

from collections.abc import Callable, Iterator
from typing import Any

from glucofed.errors import GlucofedError
from glucofed.utils.files import PathLike, absolute, make_private_folder
from glucofed.utils.progress import LOGGER
from glucofed_client import erasure
from glucofed_client.storage.access_log import Actor
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.tokens import check_new_token


class Ward:
    """Who may use a site's pages and API, who has, and which patients it holds. It need not have joined a federation.

    Every change applies at once, also while the site is being served.

    Args:
        folder: The site's folder.
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = SiteFolder(absolute(folder))

    def add_token(self, name: str, role: str) -> str:
        """Make a token for one person or system.

        Args:
            name: Whose token it is, as the access log will say.
            role: "viewer" may read, "editor" may also write, "feed" may only write, and "admin" may also read the log.

        Returns:
            The token. Only its hash is stored, so it cannot be shown again.
        """
        check_new_token(name, role)
        if not self._folder.exists():
            make_private_folder(self._folder.path)
            LOGGER.warning("%s is a new site's folder. Serve it with the same --dir.", self._folder.path)
        with self._folder.access_log() as log:
            token = self._folder.tokens.add(name, role)
            log.record(Actor.of_command(), f"add token {name} as {role}")
        return token

    def tokens(self) -> list[dict[str, str]]:
        """The `name`, `role` and time `created` of each token that works."""
        store = self._site().tokens
        return [each.model_dump(mode="json", exclude={"sha256"}) for each in (*store.of_site(), *store.named())]

    def revoke_token(self, name: str) -> None:
        """End a token, and sign out whoever signed in with it.

        Args:
            name: The token's name. For "site-token", the file `token` gets a new one.
        """
        self._site().tokens.revoke(name)
        with self._folder.access_log() as log:
            log.record(Actor.of_command(), f"revoke token {name}")

    def access_log(self, *, patient: str | None = None) -> Iterator[dict[str, Any]]:
        """The entries of the access log, the oldest first, as `glucofed site access-log --json` prints them.

        Args:
            patient: Give only the entries about this patient. That works for a forgotten one too.
        """
        with self._site().access_log() as log:
            for entry in log.entries(patient):
                yield entry.model_dump(mode="json")

    def forget(self, patient: str, *, confirm: Callable[[], bool] | None = None) -> list[str]:
        """Remove all that the site's folder holds of a person, and take no more of their data. This cannot be undone.

        Args:
            patient: The patient's id.
            confirm: Called once the patient has been found. Unless it returns true, `GlucofedError` is raised.

        Returns:
            Sentences that say what could not be removed.
        """
        planned = erasure.Erasure.of(self._site(), patient)
        if confirm is not None and not confirm():
            raise GlucofedError("Nothing was removed.")
        planned.carry_out()
        return planned.remaining()

    def readmit(self, patient: str) -> None:
        """Take a forgotten patient's exports and posted readings again. What was removed stays removed.

        Args:
            patient: The patient's id.
        """
        erasure.readmit(self._site(), patient)

    def _site(self) -> SiteFolder:
        if not self._folder.exists():
            raise GlucofedError(f"{self._folder.path} is not a site's folder. Give --dir.")
        return self._folder
