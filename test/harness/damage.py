"""Damaging a page, and telling a proper report of it from a fault."""

import re

from psycopg import errors

from .queries import value

PAGE = 8192
HEADER = 24
TAG = 16


def garble(page, rng):
    """Change a few of the bytes that matter, most often the first ones."""
    used = [at for stretch in re.finditer(rb"(?s).?(?:[^\0]\0?\0?)+",
                                          page[HEADER:])
            for at in range(HEADER + stretch.start(), HEADER + stretch.end())]
    if not used:
        return  # a page that a build has left over
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = used[int(len(used) * rng.random() ** rng.choice([1, 3]))]
        old = page[at]
        page[at:at + 1] = bytes([rng.choice([
            0, 127, 128, 255, old + 1, old - 1, rng.randrange(256),
            old ^ 1 << rng.randrange(8)]) % 256])


def attempt(db, statement):
    """Say whether the statement reported damage.  Other errors are faults."""
    try:
        db.execute(statement)
    except errors.IndexCorrupted as error:
        assert ("REINDEX" in (error.diag.message_hint or "")
                or str(error).startswith("heap tid from index tuple"))
    except errors.FeatureNotSupported as error:
        assert "version" in str(error)
    except errors.CharacterNotInRepertoire:
        pass  # a value's type has met the damage
    except errors.DatabaseError as error:
        if re.fullmatch(r"compressed \w+ data is corrupt", str(error)):
            return True  # so has the server's decompression
        # As with a B-tree, it is the server that meets a TID past the end of
        # the table.
        named = re.search(
            r'could not (open|read) .*"base/\d+/(?:t\d+_)?(\d+)', str(error))
        if not named or value(db, "SELECT relkind FROM pg_class"
                                  f" WHERE relfilenode = {named[2]}") != "r":
            raise
    else:
        return False
    return True


def rewrite_pages(server, harms):
    """Have each index's function change its list of pages, as bytearrays.

    The server is down meanwhile.
    """
    with server.connect() as db:
        paths = {index: server.data / value(
            db, "SELECT pg_relation_filepath(%s::regclass)", [index])
            for index in harms}
    server.stop()
    for index, path in paths.items():
        content = path.read_bytes()
        pages = [bytearray(content[at:at + PAGE])
                 for at in range(0, len(content), PAGE)]
        harms[index](pages)
        path.write_bytes(b"".join(pages))
    server.start()
