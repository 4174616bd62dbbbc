"""Values of many types, as text, made from small numbers."""

from collections import namedtuple
from datetime import date, datetime, timedelta

OWN_TYPES = """
    CREATE TYPE mood AS ENUM ('m3', 'm0', 'm2', 'm5');
    ALTER TYPE mood ADD VALUE 'm1' BEFORE 'm0';
    ALTER TYPE mood ADD VALUE 'm4' AFTER 'm0';
    CREATE TYPE couple AS (a int, b text);
    CREATE DOMAIN quantity AS int8;
    CREATE DOMAIN code AS varchar(40)"""


def day(n):
    return str(date(2000, 1, 20) + timedelta(days=n))


def moment(n, unit="hours"):
    # The server counts from 2000, so these lie on both sides of zero.
    return str(datetime(2000, 1, 1) + timedelta(**{unit: n}))


def real(n):
    odd = {0: "0", 1: "-0", 2: "NaN", 3: "Infinity", -3: "-Infinity"}
    return odd.get(n, str(n / 10))


def word(n):
    return "" if n == 0 else ["a", "B", "é", "a ", "_z"][n % 5] + "xy" * abs(n)


# For each type, a value for each n from -15 to 15.  Some are equal, yet
# spelled differently.
KEYS = {
    "bool": lambda n: str(n > 0),
    "int2": lambda n: str(n * 2184),
    "int4": lambda n: str(n ** 7),
    "int8": lambda n: str(n ** 15),
    "oid": lambda n: str((n + 15) * 140_000_000),
    "xid8": lambda n: str((n + 15) << 59),
    "float4": real,
    "float8": real,
    "numeric": lambda n: "NaN" if n == 7 else f"{n // 2}.0{'0' * (n % 2)}",
    "money": lambda n: str(n * 1.5),
    '"char"': lambda n: chr(80 + n // 2),
    "name": word,
    "text": word,
    'text COLLATE "C"': word,
    'text COLLATE "en-x-icu"': word,
    "varchar": word,
    "char(40)": word,
    "bytea": lambda n: "\\x" + word(n).encode().hex(),
    "bit(5)": lambda n: f"{n + 15:05b}",
    "varbit": lambda n: f"{n + 15:b}",
    "date": lambda n: "infinity" if n == 15 else day(n * 5),
    "time": lambda n: f"{n % 24}:{n % 6}0",
    "timetz": lambda n: f"{n % 24}:00{n % 3 - 1:+}",
    "timestamp": lambda n: "-infinity" if n == -15 else moment(n * 12),
    "timestamptz": lambda n: moment(n * 12),
    "interval": lambda n: f"{n // 2} days" if n % 2 else f"{n * 12} hours",
    "uuid": lambda n: f"{(n + 15) % 4 * 85:02x}{n + 15:030x}",
    "inet": lambda n: f"10.0.{n}.1/{n + 9}" if n > 0 else f"::{-n}",
    "cidr": lambda n: f"10.{n + 15}.0.0/16",
    "macaddr": lambda n: f"{(n + 15) * 8:02x}:00:00:00:00:01",
    "macaddr8": lambda n: f"{(n + 15) * 8:02x}:00:00:00:00:00:00:01",
    "pg_lsn": lambda n: f"{(n + 15) << 27:X}/{n % 3}",
    "tid": lambda n: f"({(n + 15) // 3 << 28},{n % 3 + 1})",
    "oidvector": lambda n: " ".join(["1"] * (n % 3) + [str(n + 15)]),
    "jsonb": lambda n: f'{{"a": {n}}}' if n % 2 else f"[{n // 4}.{n % 4}]",
    "tsvector": lambda n: f"w{n % 4} v{abs(n)}",
    "tsquery": lambda n: f"w{n % 4} & v{abs(n)}",
    "int4[]": lambda n: f"{{{n // 3},{n % 3 or 'NULL'}}}",
    "int4range": lambda n: f"[{n // 3},{n // 3 + n % 3})",
    "numrange": lambda n: f"({n // 3},{n // 3 + n % 3}]",
    "int4multirange": lambda n: f"{{[{n // 3},9),[10,{10 + n % 3})}}",
    "mood": lambda n: f"m{n % 6}",
    "couple": lambda n: f"({n // 3},{'ab'[:n % 3]})",
    "quantity": str,
    "code": word,
}

# The other types with which a B-tree compares a key.
RELATIVES = {
    "int2": ["int4", "int8"], "int4": ["int2", "int8"],
    "int8": ["int2", "int4"], "quantity": ["int4"],
    "float4": ["float8"], "float8": ["float4"],
    "date": ["timestamp", "timestamptz"],
    "timestamp": ["date", "timestamptz"], "timestamptz": ["date", "timestamp"],
    "name": ["text"],
}

Time = namedtuple("Time", "element at lowest highest")

# For each range type, its element at a tick, and the far ends of its scale.
TIMES = {
    "int4range": Time("int4", str, ["-2147483648"],
                      ["2147483646", "2147483647"]),
    "int8range": Time("int8", lambda n: str(n if abs(n) < 60 else n << 40),
                      ["-9223372036854775808"],
                      ["9223372036854775806", "9223372036854775807"]),
    "daterange": Time("date", day, ["-infinity", "4713-01-01 BC"],
                      ["9999-12-31", "infinity"]),
    "tsrange": Time("timestamp", moment, ["-infinity", "4713-01-01 BC"],
                    ["9999-12-31", "294276-12-31", "infinity"]),
    "tstzrange": Time("timestamptz", lambda n: moment(n, "microseconds"),
                      ["-infinity", "0001-01-01"], ["9999-12-31", "infinity"]),
}
