"""Addresses of servers and databases, which may hold secrets or take them from the environment."""

import hashlib
import os
import re
from typing import Self
from urllib.parse import quote, unquote

from orthofuse.errors import SettingsError

MASK = "***"
SCHEME = r"[A-Za-z][\w+.-]+://"
VARIABLE = re.compile(r"\$\{(\w+)\}")
# All up to the last @, since a password may hold any sign. An @ in a path follows a slash with no colon before it.
LOGIN = re.compile(r"(?<=://)([^/?:]*:.*|[^/?]*)(?=@)", re.DOTALL)
# Any of a query's values may be a token, whatever its name.
VALUE = re.compile(r"(?<=[?&;#])(?P<name>[\w.%-]+=(?![=&]|$))?(?P<value>[^&]+)")
PASSWORD = re.compile(r"\b((?:password|pwd) *= *)[^\s&]+", re.IGNORECASE)  # as in a connection string
SHORTEST_SECRET = 4  # letters; to mask a shorter run would garble a message


def is_address(text: str) -> bool:
    """A malformed one counts too, so that it is masked in the error."""
    return bool("://" in text or VARIABLE.match(text) or PASSWORD.search(text))


def masked(address: str) -> str:
    return VALUE.sub(lambda found: (found["name"] or "") + MASK, PASSWORD.sub(rf"\1{MASK}", LOGIN.sub(MASK, address)))


def without_secrets(text: str) -> str:
    """Masks every address within a message."""
    return re.sub(SCHEME + r"\S*[^\s'\",.)\]]", lambda found: masked(found[0]), text)


class Address(str):
    """As text it is masked, so that it can be stored, logged and sent. Only `revealed` gives the real one."""

    _given: str

    def __new__(cls, given: str) -> Self:
        address = super().__new__(cls, masked(given))
        address._given = given._given if isinstance(given, Address) else given
        return address

    def revealed(self) -> str:
        """With each ${NAME} taken from the environment."""
        login = LOGIN.search(self._given)

        def value(variable: re.Match[str]) -> str:
            if not (found := os.environ.get(variable[1])):
                raise SettingsError(
                    f"{self} needs the environment variable {variable[1]}. Set it where the run starts."
                )
            return quote(found, safe="") if login and login.start() <= variable.start() < login.end() else found

        return VARIABLE.sub(value, self._given)

    def __eq__(self, other: object) -> bool:
        return self._given == other._given if isinstance(other, Address) else super().__eq__(other)

    __hash__, __ne__ = str.__hash__, object.__ne__

    def identity(self) -> str:
        """Tells apart addresses that are masked alike. The hash is slow, so that a password is hard to guess by it."""
        if str(self) == self._given:
            return str(self)
        return f"{self} {hashlib.scrypt(self._given.encode(), salt=self.encode(), n=2**14, r=8, p=1, dklen=8).hex()}"

    def scrubbed(self, message: object) -> str:
        """The first line of another library's message, without any piece of this address's secrets."""
        real, text = self.revealed(), without_secrets(str(message).strip().partition("\n")[0])
        secrets = [*LOGIN.findall(real), *(found["value"] for found in VALUE.finditer(real))]
        secrets += [os.environ[name] for name in VARIABLE.findall(self._given) if not is_address(os.environ[name])]
        pieces = {piece for each in secrets for piece in re.findall(r"[^\W_]+", f"{each} {unquote(each)}")}
        for piece in sorted(pieces, key=len, reverse=True):
            text = re.sub(rf"(?<![^\W_]){piece}(?![^\W_])", MASK, text) if len(piece) >= SHORTEST_SECRET else text
        return text.rstrip(".")
