"""The tables of readings.db, as the steps that lead to them from its first format."""

from glucofed_client.storage.posted import STREAMS, Timing

FORMAT = 4
TABLES_OF_PATIENTS = ("records", "details", "changes", "observations")

# With a write-ahead log, a run that reads the records does not hold up those that arrive.
FIRST_SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE records (
    patient TEXT NOT NULL, channel TEXT NOT NULL, utc_s INTEGER NOT NULL, offset_s INTEGER NOT NULL,
    value REAL NOT NULL, PRIMARY KEY (patient, channel, utc_s)
) WITHOUT ROWID;
"""
# Format 2 does not say what was typed by hand, so whatever could have been keeps its place in the exports.
_MAY_BE_TYPED = f"utc_s % 60 = 0 AND {{name}} NOT IN ({', '.join(repr(str(name)) for name in sorted(STREAMS))})"
_KEYS = "SELECT patient, name, utc_s FROM changes WHERE utc_s NOTNULL AND before"
_IS_CORRECTION = f"(patient, channel, utc_s) IN ({_KEYS} NOTNULL EXCEPT {_KEYS} ISNULL)"
MIGRATIONS = {
    1: (
        "ALTER TABLE records ADD COLUMN flags INTEGER NOT NULL DEFAULT 0",
        "CREATE TABLE details (patient TEXT NOT NULL, name TEXT NOT NULL, value, PRIMARY KEY (patient, name))",
        """CREATE TABLE changes (
            number INTEGER PRIMARY KEY, patient TEXT NOT NULL, changed_s REAL NOT NULL, who TEXT NOT NULL,
            name TEXT NOT NULL, utc_s INTEGER, offset_s INTEGER, before, after
        )""",
        "CREATE INDEX changes_by_patient ON changes (patient)",
    ),
    2: (
        "ALTER TABLE records RENAME TO earlier_records",
        """CREATE TABLE records (
            patient TEXT NOT NULL, channel TEXT NOT NULL, utc_s INTEGER NOT NULL, offset_s INTEGER NOT NULL,
            value REAL NOT NULL, flags INTEGER NOT NULL, timing INTEGER NOT NULL, is_correction INTEGER NOT NULL,
            second_to_s INTEGER, PRIMARY KEY (patient, channel, utc_s, offset_s, is_correction)
        ) WITHOUT ROWID""",
        f"""INSERT INTO records
            SELECT *, {Timing.OF_EXPORT} * ({_MAY_BE_TYPED.format(name="channel")} OR {_IS_CORRECTION}),
                {_IS_CORRECTION}, NULL
            FROM earlier_records""",
        "DROP TABLE earlier_records",
        f"ALTER TABLE changes ADD COLUMN timing INTEGER NOT NULL DEFAULT {Timing.WITH_OFFSET}",
        f"UPDATE changes SET timing = {Timing.OF_EXPORT} WHERE {_MAY_BE_TYPED.format(name='name')} OR before NOTNULL",
        "ALTER TABLE changes ADD COLUMN strikes INTEGER NOT NULL DEFAULT 0",
        "UPDATE changes SET strikes = (utc_s + before) NOTNULL",
        "CREATE TABLE commits (count INTEGER NOT NULL)",
        "INSERT INTO commits VALUES (0)",
    ),
    3: (
        # An Observation has one row for each of its identifiers, or one with an empty identifier.
        """CREATE TABLE observations (
            patient TEXT NOT NULL, utc_s INTEGER NOT NULL, received_ns INTEGER NOT NULL, identifier TEXT NOT NULL,
            offset_s INTEGER NOT NULL, value REAL, flags INTEGER NOT NULL, status INTEGER NOT NULL, issued_s REAL,
            PRIMARY KEY (patient, utc_s, received_ns, identifier)
        ) WITHOUT ROWID""",
        "CREATE INDEX observations_by_identifier ON observations (identifier, patient) WHERE identifier != ''",
    ),
}
SCHEMA = FIRST_SCHEMA + ";".join(statement for step in MIGRATIONS.values() for statement in step)

# From the attached database `later`. Each side's changes hold against the other's records, and else the later wins.
_NOT_IN = "(patient, changed_s, name) NOT IN (SELECT patient, changed_s, name FROM {}.changes)"
CARRY_OVER = (
    f"CREATE TEMP TABLE added AS SELECT * FROM later.changes WHERE {_NOT_IN.format('main')}",
    f"CREATE TEMP TABLE own AS SELECT * FROM main.changes WHERE {_NOT_IN.format('later')}",
    """DELETE FROM main.records
        WHERE (patient, channel, utc_s, value) IN (SELECT patient, name, utc_s, before FROM added)""",
    """REPLACE INTO main.records SELECT * FROM later.records WHERE (patient, channel, utc_s, value) NOT IN
        (SELECT patient, name, utc_s, before FROM own WHERE utc_s NOTNULL AND before NOTNULL)""",
    """REPLACE INTO main.details
        SELECT * FROM later.details WHERE (patient, name) IN (SELECT patient, name FROM added)""",
    """INSERT INTO main.changes
        SELECT NULL, patient, changed_s, who, name, utc_s, offset_s, before, after, timing, strikes
        FROM added ORDER BY number""",
    "REPLACE INTO main.observations SELECT * FROM later.observations",
    "UPDATE main.commits SET count = max(count, (SELECT count FROM later.commits))",
)
