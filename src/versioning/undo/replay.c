/*
 * replay.c
 *	  Working out what becomes of each row when some commits are taken back.
 *
 * The versions that the commits began or ended are sorted by key, together with
 * the table's rows of those keys.  Each row is then taken through its commits,
 * the latest first.  A commit can be taken back if the row is as that commit
 * left it; when merging, only the columns that the commit changed need be.
 * Rows are judged by their values, so a change that was made and unmade is no
 * conflict.
 *
 * Without a key, only the number of equal rows goes up and down.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "versioning/coverage/coverage.h"
#include "versioning/undo/undo.h"

/* What a sorted row is, in the order of the sort */
typedef enum EventKind
{
	EVENT_PRESENT, /* a row of the table; its stamp is infinity */
	EVENT_ENDED,   /* a version that a commit ended */
	EVENT_BEGUN
} EventKind;

/* A sorted row is the layout's columns, and then these. */
enum
{
	EVENT_STAMP,
	EVENT_KIND,
	EVENT_NUMBER, /* among those of its key */
	EVENT_COLUMNS
};

typedef struct Replay
{
	Target *target;
	bool merges;
	TimestampTz
		*known_since; /* by column: the first stamp that found it there */
	Tuplestorestate *events;
	TupleTableSlot *next; /* empty at the end */
	EphemeralNamedRelation wanted;
	EphemeralNamedRelation outcomes;
} Replay;

static char *
events_query(const Target *target, const char *versions, const Stamps *stamps)
{
	char *names = quoted_names(target->layout->names, "");
	char *times = times_literal(stamps->times, stamps->count);
	char *identity = identity_of(target->layout, "e");

	return psprintf(
		"SELECT *, row_number() OVER (PARTITION BY %s "
		"ORDER BY sys_from DESC, sys_to) FROM ("
		"SELECT %s, timestamptz 'infinity' AS sys_from, %d AS sys_to "
		"FROM %s t WHERE %s "
		"UNION ALL SELECT %s, sys_to, %d FROM %s WHERE sys_to = ANY (%s) "
		"UNION ALL SELECT %s, sys_from, %d FROM %s WHERE sys_from = ANY (%s)"
		") e ORDER BY %s, sys_from DESC, sys_to",
		identity, names, EVENT_PRESENT, target->table,
		has_key_in(target, versions), names, EVENT_ENDED, versions, times,
		names, EVENT_BEGUN, versions, times, identity);
}

static TupleTableSlot *
event_slot(const Layout *layout)
{
	static const Oid types[EVENT_COLUMNS] = {TIMESTAMPTZOID, INT4OID, INT8OID};
	TupleDesc descriptor =
		CreateTemplateTupleDesc(layout->count + EVENT_COLUMNS);

	for (int i = 0; i < descriptor->natts; i++)
		TupleDescInitEntry(descriptor, (AttrNumber) (i + 1), NULL,
						   i < layout->count
							   ? layout->columns[i].attribute.atttypid
							   : types[i - layout->count],
						   -1, 0);
	return MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
}

static void
advance(Replay *replay)
{
	MemoryContext caller = MemoryContextSwitchTo(replay->next->tts_mcxt);

	CHECK_FOR_INTERRUPTS();
	if (tuplestore_gettupleslot(replay->events, true, false, replay->next))
		slot_getallattrs(replay->next);
	MemoryContextSwitchTo(caller);
}

static Datum
next_field(const Replay *replay, int field)
{
	return replay->next->tts_values[replay->target->layout->count + field];
}

/* Is the next event of the same key as the last? */
static bool
key_goes_on(const Replay *replay)
{
	return !TupIsNull(replay->next) &&
		   DatumGetInt64(next_field(replay, EVENT_NUMBER)) > 1;
}

/* Room for a row and its action */
static RowValues *
new_row(const Layout *layout)
{
	RowValues *row = palloc(sizeof(RowValues));

	row->values = palloc0(sizeof(Datum) * (layout->count + 1));
	row->nulls = palloc0(layout->count + 1);
	return row;
}

/* Returns a copy of the next event's row, and moves on. */
static RowValues *
take_row(Replay *replay)
{
	const Layout *layout = replay->target->layout;
	RowValues *row = new_row(layout);

	memcpy(row->nulls, replay->next->tts_isnull, layout->count);
	for (int i = 0; i < layout->count; i++)
		if (!row->nulls[i])
			row->values[i] = datumCopy(replay->next->tts_values[i],
									   layout->columns[i].attribute.attbyval,
									   layout->columns[i].attribute.attlen);
	advance(replay);
	return row;
}

static void
put_row(EphemeralNamedRelation copy, const RowValues *row)
{
	tuplestore_putvalues(copy->reldata, copy->md.tupdesc, row->values,
						 row->nulls);
}

/* "action" is NULL for a row that stays as it is. */
static void
put_outcome(Replay *replay, RowValues *row, const char *action)
{
	int last = replay->target->layout->count;

	row->values[last] = action != NULL ? CStringGetTextDatum(action) : 0;
	row->nulls[last] = action == NULL;
	put_row(replay->outcomes, row);
	if (action == NULL)
		return;
	replay->target->has_conflicts |= strcmp(action, CONFLICT) == 0;
	pfree(DatumGetPointer(row->values[last]));
}

static bool
differ_in(const Replay *replay, int column, const RowValues *left,
		  const RowValues *right)
{
	return !same_value(&replay->target->layout->columns[column].attribute,
					   left->values[column], left->nulls[column],
					   right->values[column], right->nulls[column]);
}

/*
 * Takes back one commit, which made "after" of "before".  Each of the three is
 * NULL for no row.  Returns false for a conflict.
 */
static bool
take_back(const Replay *replay, TimestampTz stamp, RowValues *before,
		  const RowValues *after, RowValues **row)
{
	const Layout *compared = replay->target->compared;
	RowValues *result = before;

	if ((*row == NULL) != (after == NULL))
		return false;
	for (int i = 0; after != NULL && i < compared->count; i++)
	{
		bool is_known = stamp >= replay->known_since[i];
		bool is_changed = before == NULL || differ_in(replay, i, before, after);

		if (is_known && !compared->columns[i].ignored &&
			(is_changed || !replay->merges) &&
			differ_in(replay, i, *row, after))
			return false;
		if (result != NULL && !(is_known && is_changed))
		{
			result->values[i] = (*row)->values[i];
			result->nulls[i] = (*row)->nulls[i];
		}
	}
	*row = result;
	return true;
}

/* Goes through the events of one key. */
static void
replay_key(Replay *replay)
{
	RowValues *present = NULL;
	RowValues *row = NULL;
	RowValues *any = NULL;
	bool is_clear = true;

	do
	{
		Datum stamp = next_field(replay, EVENT_STAMP);
		RowValues *rows[EVENT_BEGUN + 1] = {0};

		do
		{
			int kind = DatumGetInt32(next_field(replay, EVENT_KIND));

			any = rows[kind] = take_row(replay);
		} while (key_goes_on(replay) &&
				 next_field(replay, EVENT_STAMP) == stamp);
		if (rows[EVENT_PRESENT] != NULL)
			row = present = rows[EVENT_PRESENT];
		else if (is_clear)
			is_clear = take_back(replay, DatumGetTimestampTz(stamp),
								 rows[EVENT_ENDED], rows[EVENT_BEGUN], &row);
	} while (key_goes_on(replay));

	if (!is_clear)
		row = present;
	if (row != NULL)
		put_row(replay->wanted, row);
	if (!is_clear)
		put_outcome(replay, any, CONFLICT);
	else if (row != NULL && present != NULL)
		put_outcome(replay, any,
					same_version(replay->target->compared, row, present)
						? NULL
						: "update");
	else
		put_outcome(replay, any,
					row != NULL		  ? "insert"
					: present != NULL ? "delete"
									  : NULL);
}

/* The same for the equal rows of a table without a key. */
static void
replay_count(Replay *replay)
{
	RowValues *row = NULL;
	int64 present = 0;
	int64 count = 0;
	bool is_clear = true;

	do
	{
		int kind = DatumGetInt32(next_field(replay, EVENT_KIND));

		present += kind == EVENT_PRESENT;
		count += kind == EVENT_BEGUN ? -1 : 1;
		is_clear &= count >= 0;
		if (row == NULL)
			row = take_row(replay);
		else
			advance(replay);
	} while (key_goes_on(replay));

	if (!is_clear)
		count = present;
	for (int64 i = 0; i < count; i++)
		put_row(replay->wanted, row);
	if (count == present)
		put_outcome(replay, row, is_clear ? NULL : CONFLICT);
	for (int64 i = Min(count, present); i < Max(count, present); i++)
		put_outcome(replay, row, count > present ? "insert" : "delete");
}

/*
 * The target knows the columns as the last of the commits found them.  Earlier
 * ones may have found fewer, or values that have been lost since.
 */
static void
study_columns(Replay *replay, const Stamps *stamps)
{
	Target *target = replay->target;
	const Layout *layout = target->layout;

	replay->known_since = palloc(sizeof(TimestampTz) * layout->count);
	for (int i = 0; i < layout->count; i++)
		replay->known_since[i] = DT_NOBEGIN;
	for (int s = 0; s < stamps->count; s++)
	{
		TimestampTz at = stamps->times[s] - 1;
		List *lacked = columns_without_past(target->versioned, at);
		List *lossy = columns_with_losses(target->versioned, at);

		require_key_at(target->versioned, lacked);
		for (int i = 0; i < layout->count; i++)
			if (has_name(lacked, layout->columns[i].name))
				replay->known_since[i] = stamps->times[s] + 1;
			else if (has_name(lossy, layout->columns[i].name))
				target->has_lost_values[i] = true;
	}
}

/*
 * Sets the target's wanted rows, under the active snapshot.  "versions" names a
 * copy of all that the commits began or ended.
 *
 * It also sets the "outcomes": a row for each key that the commits changed,
 * with an ACTION.  A row with a conflict is wanted as it is.
 */
void
replay_commits(Target *target, const char *versions, const Stamps *stamps,
			   bool merges)
{
	MemoryContext scratch = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt replay", ALLOCSET_DEFAULT_SIZES);
	Replay replay = {.target = target,
					 .merges = merges,
					 .events = new_row_store(),
					 .next = event_slot(target->layout),
					 .wanted = new_copy(target, NIL, InvalidOid),
					 .outcomes = new_copy(target, list_make1(ACTION), TEXTOID)};

	study_columns(&replay, stamps);
	select_into(replay.events, events_query(target, versions, stamps),
				list_make1(target), GetActiveSnapshot());
	for (advance(&replay); !TupIsNull(replay.next); MemoryContextReset(scratch))
	{
		MemoryContext caller = MemoryContextSwitchTo(scratch);

		(target->versioned->key != NIL ? replay_key : replay_count)(&replay);
		MemoryContextSwitchTo(caller);
	}
	MemoryContextDelete(scratch);
	ExecDropSingleTupleTableSlot(replay.next);
	tuplestore_end(replay.events);
	target->wanted = finish_copy(replay.wanted);
	target->outcomes = finish_copy(replay.outcomes);
}
