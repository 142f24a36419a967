"""What the `glucofed site` commands that need no federation do, for Python."""

from collections.abc import Callable, Iterator
from typing import Any

from glucofed.errors import GlucofedError
from glucofed.utils.files import PathLike, absolute, make_private_folder
from glucofed.utils.progress import LOGGER
from glucofed_client import backup, erasure
from glucofed_client.feeds import subscriptions
from glucofed_client.storage.access_log import Actor
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.tokens import SITE_TOKEN, check_new_token


class Ward:
    """A site's tokens, access log, followed patients, erasures and backups. It need not have joined a federation.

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
        self._make_site()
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
        site = self._site()
        stray = f"No site has been served or has joined in {site.path}, so no token that is in use was revoked."
        if name == SITE_TOKEN and not site.has_started():
            raise GlucofedError(f"{stray} Check --dir.")
        site.tokens.revoke(name)
        with site.access_log() as log:
            log.record(Actor.of_command(), f"revoke token {name}")
        if not site.has_started():
            raise GlucofedError(f"{stray} This folder's own '{name}' is gone. Check --dir.")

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

    def follow(self, patient: str, url: str, *, token_file: PathLike) -> None:
        """Have `serve` fetch a patient's history from their Nightscout, and keep up.

        Args:
            patient: The patient's id. A new id creates a patient.
            url: The address of their Nightscout. It needs https, unless it is on loopback.
            token_file: A file that holds a token with the role `readable`. The site keeps its own copy.
        """
        address = subscriptions.checked_address(patient, url, absolute(token_file))
        self._make_site()
        subscriptions.follow(self._folder, patient, address)

    def feeds(self) -> list[dict[str, Any]]:
        """The followed patients, as `glucofed site follow list --json` prints them."""
        return subscriptions.list_feeds(self._site())

    def unfollow(self, patient: str, *, delete_records: bool = False) -> None:
        """Stop following a patient, and delete the site's copy of their token.

        Args:
            patient: The patient's id.
            delete_records: Whether to delete what was fetched, too.
        """
        subscriptions.unfollow(self._site(), patient, delete_records)

    def backup(self, file: PathLike, *, overwrite: bool = False) -> None:
        """Copy the site's state into one file. The services may be running.

        Args:
            file: The zip file to write, outside the site's folder.
            overwrite: Whether to replace an existing file.
        """
        backup.back_up(self._site(), absolute(file), overwrite)

    def restore(
        self,
        file: PathLike,
        *,
        later: PathLike | None = None,
        data: PathLike | None = None,
        confirm: Callable[[list[str]], bool] | None = None,
    ) -> dict[str, Any]:
        """Make the site's folder from a backup. A folder that is there is renamed, and not deleted.

        Args:
            file: The backup.
            later: The site's folder as it was last, from which posted records, erasures, revocations and spent privacy
                budget are carried over. By default it is the folder that is replaced, or else the one that was backed
                up.
            data: The folder of exports, if that has moved.
            confirm: Called with sentences on what could not be carried over, if anything. Unless it is given and
                returns true, `GlucofedError` is then raised.

        Returns:
            When the backup was `created`, those sentences as `lost`, and where the old folder was `set_aside`.
        """
        later_folder, data_folder = (None if each is None else absolute(each) for each in (later, data))
        return backup.restore(absolute(file), self._folder, later_folder, data_folder, confirm)

    def accept_loss(self, *, confirm: Callable[[list[str]], bool] | None = None) -> list[str]:
        """Go on without posted records, erasures or a policy that are lost. Prefer `restore` if there is a backup.

        Args:
            confirm: Called with sentences on what is lost. Unless it returns true, `GlucofedError` is raised.

        Returns:
            Those sentences. There are none if nothing is lost.
        """
        return backup.accept_loss(self._site(), confirm)

    def _make_site(self) -> None:
        if not self._folder.exists():
            make_private_folder(self._folder.path)
            LOGGER.warning("%s is a new site's folder. Serve it with the same --dir.", self._folder.path)

    def _site(self) -> SiteFolder:
        if not self._folder.exists():
            raise GlucofedError(f"{self._folder.path} is not a site's folder. Give --dir.")
        return self._folder
