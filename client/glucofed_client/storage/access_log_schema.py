"""The tables of access.db, as the steps that lead to them from its first format."""

from glucofed.records.units import DAY_S, MINUTE_S

FORMAT = 2
# After a longer pause, a repeat starts a new fold. So a fold's patients were seen at least this often.
MAX_PAUSE_S = 20 * MINUTE_S

# A screen shows the same patients every minute, so each set of patients is stored once.
FIRST_SCHEMA = """
PRAGMA journal_mode = WAL;
CREATE TABLE salt (salt TEXT NOT NULL);
CREATE TABLE ids (pseudonym TEXT PRIMARY KEY, patient TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE sets (number INTEGER PRIMARY KEY, sha256 BLOB NOT NULL UNIQUE);
CREATE TABLE members (set_number INTEGER, pseudonym TEXT, PRIMARY KEY (set_number, pseudonym)) WITHOUT ROWID;
CREATE TABLE entries (
    number INTEGER PRIMARY KEY, time_s INTEGER NOT NULL, who TEXT NOT NULL, via TEXT NOT NULL, address TEXT,
    action TEXT NOT NULL, outcome TEXT NOT NULL, set_number INTEGER NOT NULL
);
"""
# The fold that the entry `new` repeats.
_REPEATED = f"""SELECT number FROM folds INDEXED BY folds_by_deed
    WHERE (set_number, who, action, via, outcome) = (new.set_number, new.who, new.action, new.via, new.outcome)
        AND address IS new.address AND NOT stands_alone AND NOT new.stands_alone
        AND last_s BETWEEN new.time_s - {MAX_PAUSE_S} AND new.time_s AND first_s > new.time_s - {DAY_S}"""
MIGRATIONS = {
    1: (
        "ALTER TABLE entries RENAME TO earlier_entries",
        """CREATE TABLE entries (
            number INTEGER PRIMARY KEY, time_s INTEGER NOT NULL, who TEXT NOT NULL, via TEXT NOT NULL, address TEXT,
            action TEXT NOT NULL, outcome TEXT NOT NULL, set_number INTEGER NOT NULL, stands_alone INTEGER NOT NULL
        )""",
        # An entry and its repeats, for up to a day. It has the number of the first, so it never changes its place.
        """CREATE TABLE folds (
            number INTEGER PRIMARY KEY, first_s INTEGER NOT NULL, last_s INTEGER NOT NULL, count INTEGER NOT NULL,
            who TEXT NOT NULL, via TEXT NOT NULL, address TEXT, action TEXT NOT NULL, outcome TEXT NOT NULL,
            set_number INTEGER NOT NULL, stands_alone INTEGER NOT NULL
        )""",
        "CREATE INDEX folds_by_deed ON folds (set_number, who, action, last_s)",
        "CREATE INDEX members_by_patient ON members (pseudonym)",
        "CREATE TABLE deeds (who TEXT, action TEXT, PRIMARY KEY (who, action)) WITHOUT ROWID",
        # `place` tells apart an entry's records of one kind. A detail has no time.
        """CREATE TABLE touched (
            fold INTEGER, pseudonym TEXT, kind TEXT, place INTEGER, first_s INTEGER, last_s INTEGER,
            count INTEGER NOT NULL, PRIMARY KEY (fold, pseudonym, kind, place)
        ) WITHOUT ROWID""",
        f"""CREATE TRIGGER folding AFTER INSERT ON entries BEGIN
            INSERT INTO folds VALUES (
                coalesce(({_REPEATED}), new.number), new.time_s, new.time_s, 1,
                new.who, new.via, new.address, new.action, new.outcome, new.set_number, new.stands_alone
            ) ON CONFLICT (number) DO UPDATE SET last_s = new.time_s, count = count + 1;
            INSERT INTO deeds VALUES (new.who, new.action) ON CONFLICT DO NOTHING;
        END""",
        "INSERT INTO entries SELECT *, FALSE FROM earlier_entries ORDER BY number",
        "DROP TABLE earlier_entries",
    ),
}
SCHEMA = FIRST_SCHEMA + ";".join(statement for step in MIGRATIONS.values() for statement in step)
